"""Time and memory of filling cloudy stacks of several sizes with torch_muygps.xarray.fill."""

from common import parser, write_table
from support.measure import run

SHAPES = [(28, 110, 88), (250, 60, 60), (1000, 60, 60), (365, 300, 300)]


def main() -> None:
    args = parser(__doc__).parse_args()
    shapes, is_real = [(5, 12, 12)] if args.quick else SHAPES, not args.quick
    runs = [*((shape, False) for shape in shapes), (shapes[-1], True)]
    rows = [run("stacks.time_filling", *own, is_real, isolated=is_real) for own in runs]
    write_table(args, "stack_speed", rows)


if __name__ == "__main__":
    main()
