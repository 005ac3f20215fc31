"""Finding the faults of a study's inputs before anything is solved."""

from pyomo_splt.core.errors import SpltError
from pyomo_splt.traffic.analysis.checking import Check, describe_network
from pyomo_splt.traffic.formats import counts
from pyomo_splt.traffic.formats.parsed import Parsed
from pyomo_splt.traffic.instances.problem import as_problem
from pyomo_splt.traffic.studies import advice
from pyomo_splt.traffic.studies.day_links import DayLinks
from pyomo_splt.traffic.studies.outline import label
from pyomo_splt.traffic.studies.plan import RunPlan
from pyomo_splt.traffic.studies.runs import by_run


def read_day_counts(plan: RunPlan) -> Parsed | None:
    """Read the study's counts against the links of the base's day. None if there is no such day, or no counts."""
    keys = plan.outline.keys_of(plan.outline.base)
    if plan.day_counts is None or any(key in plan.faults for key in keys):
        return None
    runs = [plan.runs[key] for key in keys]
    networks = [plan.network_of(run.roads) for run in runs]
    network = DayLinks(networks, list(plan.outline.weights.values())).for_counts()
    classes = [name for run in runs for name in run.class_names]
    notes: list[str] = []
    return Parsed(counts.read(plan.day_counts, network, classes, notes), notes)


def examine(plan: RunPlan) -> Check:
    """A demand model that pivots on the base is left out, since the base has no costs yet."""
    found = Check()
    faults = dict(plan.faults)
    notes = {}
    for key, run in plan.runs.items():
        try:
            instance = run.instance(plan.inputs, None)
            notes[key] = instance.notes
            found.columns |= instance.network.provenance.columns
            found.facts += describe_network(instance.network)
            found.facts.append(
                f"{label(key)}: {sum(origin.trips.sum() for origin in instance.origins):,.10g} trips"
            )
            as_problem(instance)
            run.outputs.check(instance.network, instance.class_names)
        except SpltError as error:
            faults[key] = [str(error).split("\nnote: ")[0]]
    total = len(plan.runs) + len(plan.faults)
    found.facts = list(dict.fromkeys(found.facts))
    found.notes = list(map(advice.reworded, by_run(notes, total)))
    errors = plan.name_faults() + by_run(faults, total)
    try:
        read_day_counts(plan)
    except SpltError as error:
        errors.append(str(error))
    found.error = advice.reworded("\nerror: ".join(errors)) or None
    return found
