"""The shape of a study: its scenarios and periods, and how they are added up and compared."""

from dataclasses import dataclass

from pyomo_splt.core.errors import OptionError

Key = tuple[str, str]  # A run's scenario and period.


def label(key: Key) -> str:
    """Return a run's name in the log, on the dashboard and in the report."""
    return " / ".join(key)


@dataclass(frozen=True)
class Outline:
    """What is known of a study without its inputs. Both mappings are in the study's order.

    A run's *reference* is the same period's run of the scenario that it is set against.
    """

    weights: dict[str, float]  # How often each period occurs in the day.
    against: dict[str, str]  # For each scenario, the one that it refers to, which may be itself.

    @property
    def periods(self) -> list[str]:
        return list(self.weights)

    @property
    def scenarios(self) -> list[str]:
        return list(self.against)

    @property
    def base(self) -> str:
        """The first scenario, with which the counts are compared."""
        return self.scenarios[0]

    @property
    def keys(self) -> list[Key]:
        """Every run, scenario by scenario."""
        return [key for scenario in self.against for key in self.keys_of(scenario)]

    def keys_of(self, scenario: str) -> list[Key]:
        """Return the runs of one scenario."""
        return [(scenario, period) for period in self.weights]

    def reference_of(self, key: Key) -> Key:
        """Return the run to which this one's benefit and any pivot refer. It may be the run itself."""
        scenario, period = key
        return self.against[scenario], period

    def scenario(self, name: object) -> str:
        """Return a scenario's name as the study has it, or refuse it."""
        return known_name(name, self.scenarios, "scenario")

    def period(self, name: object) -> str:
        """Return a period's name as the study has it, or refuse it."""
        return known_name(name, self.periods, "period")


def known_name(name: object, known: list[str], kind: str) -> str:
    """Return the name as text, if the study has a scenario or a period of that name."""
    if str(name) not in known:
        raise OptionError(f"the study has no {kind} {name!r}, only {', '.join(known)}")
    return str(name)
