"""``fill`` with several targets, each of which informs the others."""

from argparse import Namespace
from collections.abc import Iterator

from torch_muygps.cli.file_places import FilePlaces
from torch_muygps.cli.options import report_progress
from torch_muygps.cli.sources import read_data, wanted_gaps
from torch_muygps.errors import InputError
from torch_muygps.filling.results import Added, Outputs
from torch_muygps.io.messages import listed


def fill_targets(options: Namespace, outputs: Outputs) -> tuple[FilePlaces, Iterator[Added]]:
    """The file's places, and the results for all of ``options.targets``."""
    if not (options.table.is_file() or options.table.is_dir()) and (
        options.table.exists() or options.table.name == "-"
    ):
        raise InputError("With several targets, TABLE is read once for each, so it must be a file.")
    sources, wanted = {}, []
    for target in options.targets:
        places, known = read_data(Namespace(**vars(options) | {"target": target}))
        if places.roles.name in sources:
            raise InputError(f"--target names {places.roles.name} twice.")
        sources[places.roles.name] = places
        wanted.append(wanted_gaps(places, known, options))
    first, *others = sources.values()
    if not all(first.has_places_of(other) for other in others):
        raise InputError(f"{listed([*sources])} must lie on one grid to be filled together.")
    first.check_writable([f"{name}_{own}" for name in sources for own in outputs.statistics()], options.out)
    report_progress(options, f"Filling {listed([*sources])} together")
    import torch_muygps._support.quiet_keops  # noqa: F401

    # isort: split
    from botorch.models.transforms import Log

    from torch_muygps.filling.variables import fill_together

    settings = {"outcome_transform": Log() if options.log else None, "limits": options.limits}
    results, report = fill_together(
        sources,
        [first, *others],
        wanted,
        outputs,
        options.neighbors,
        options.seed,
        options.progress,
        **settings,
    )
    for name, row in zip(sources, report.hyperparameters["correlation"].tolist(), strict=True):
        report_progress(options, f"Correlations of {name}: {'  '.join(f'{own:.2f}' for own in row)}")
    return first, (
        column._replace(name=f"{name}_{column.name}", origin=places)
        for (name, places), columns in zip(sources.items(), results, strict=True)
        for column in columns
    )
