"""Who may do and see what. A role has only what its row in `ROLES` lists."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, Literal

from caraway.design import Design
from caraway.errors import Forbidden, Invalid


class Permission(Enum):
    """Each value is what a refusal says that the caller may not do."""

    VIEW = "see this trial"
    TREAT = "enrol patients or record anything about them"
    ANALYSE = "see or compute unblinded results"
    MANAGE = "change a trial's design or data in this way"
    UNBLIND = "unblind a patient"
    DISPENSE = "receive or hand out kits"
    SUPPLY = "list or ship kits, or see their arms"
    OVERSEE = "read the history"
    RUN = "manage sites, access or mappings, or pause a trial"


class Sight(Enum):
    PATIENTS = auto()
    #: Covariates and responses.
    DATA = auto()
    #: The arms that a patient could not have, which narrow down the one that they got.
    INELIGIBILITY = auto()
    ARMS_IF_OPEN_LABEL = auto()
    ARMS_IF_NO_KITS = auto()
    #: Single kits while the trial runs. A parcel replaces what the last patients got, so following kits tells of arms.
    KITS = auto()
    KIT_ARMS = auto()
    #: Every arm, and probabilities, fits, phases, counts by arm and the numbers that help to guess the next arm.
    RESULTS = auto()


@dataclass(frozen=True)
class RoleRecord:
    title: str
    #: For the page on which the role is chosen.
    description: str
    may: tuple[Permission, ...] = ()
    sees: tuple[Sight, ...] = ()
    at_a_site: bool = False
    #: Otherwise only an administrator grants or revokes it.
    manager_grants: bool = False
    #: The console offers it only in trials that have kits, or only in those that have none. None stands for both.
    for_kits: bool | None = None
    #: The console's first page, under the trial's.
    landing: str = ""


ROLES: dict[str, RoleRecord] = {
    "admin": RoleRecord(
        "Administrator",
        "Sees and does everything, and so is unblinded.",
        may=tuple(Permission),
        sees=tuple(Sight),
    ),
    "statistician": RoleRecord(
        "Statistician",
        "Reads the results by arm and takes interim looks, and so is unblinded.",
        may=(Permission.VIEW, Permission.ANALYSE, Permission.OVERSEE),
        sees=tuple(Sight),
        landing="/report",
    ),
    "site": RoleRecord(
        "Site staff",
        "Randomises patients at one site, records their responses, and can unblind one in an emergency. Sees their "
        "arms, unless the trial is blinded.",
        may=(Permission.VIEW, Permission.TREAT, Permission.UNBLIND),
        sees=(Sight.PATIENTS, Sight.DATA, Sight.INELIGIBILITY, Sight.ARMS_IF_OPEN_LABEL, Sight.KITS),
        at_a_site=True,
        manager_grants=True,
        landing="/enrol",
    ),
    "pharmacist": RoleRecord(
        "Pharmacist",
        "Looks up which arm to dispense at one site, and so is unblinded. Sees no responses.",
        may=(Permission.VIEW,),
        sees=(Sight.PATIENTS, Sight.ARMS_IF_NO_KITS, Sight.KITS),
        at_a_site=True,
        for_kits=False,
        landing="/patients",
    ),
    "monitor": RoleRecord(
        "Monitor",
        "Reads every site's data and the history, and changes nothing. This role is shown no arm.",
        may=(Permission.VIEW, Permission.OVERSEE),
        sees=(Sight.PATIENTS, Sight.DATA),
        manager_grants=True,
    ),
    "manager": RoleRecord(
        "Manager",
        "Runs sites and people's access, and can pause the trial or unblind one patient in an emergency. This role is "
        "shown no other arm, but is trusted not to use the access that it gives to sites.",
        may=(Permission.VIEW, Permission.OVERSEE, Permission.RUN, Permission.UNBLIND),
        sees=(Sight.PATIENTS, Sight.DATA),
        manager_grants=True,
    ),
    "dispenser": RoleRecord(
        "Dispenser",
        "Receives, hands out and replaces kits at one site. This role is shown no arm and no response.",
        may=(Permission.VIEW, Permission.DISPENSE),
        sees=(Sight.PATIENTS, Sight.KITS),
        at_a_site=True,
        manager_grants=True,
        for_kits=True,
        landing="/patients",
    ),
    "supply": RoleRecord(
        "Supply",
        "Lists, ships and recalls kits. Knows each kit's arm, and so is unblinded, but not who got it.",
        may=(Permission.VIEW, Permission.SUPPLY),
        sees=(Sight.KITS, Sight.KIT_ARMS),
        for_kits=True,
        landing="/kits",
    ),
}
SITE_ROLES = tuple(role for role, record in ROLES.items() if record.at_a_site)
_UNKNOWN = RoleRecord("Unknown role", "This release does not know the role, so it can do nothing.")

if TYPE_CHECKING:
    Role = str
else:
    Role = Literal[tuple(ROLES)]


def record_of(role: str) -> RoleRecord:
    return ROLES.get(role, _UNKNOWN)


@dataclass(frozen=True)
class Caller:
    name: str
    role: Role
    #: None for an administrator of the whole service.
    trial: str | None = None
    site: str | None = None
    token_id: str | None = None
    #: For a person, who acts in one of their roles at a time.
    email: str | None = None
    grant_id: str | None = None
    #: Working on the database itself, and perhaps without the service's other settings.
    at_command_line: bool = False

    @property
    def actor(self) -> str:
        """How the ledger names the caller. Names need not be unique, so an address or the token's id follows."""
        if self.email:
            return f"{self.name} <{self.email}>"
        return f"{self.name} [{self.token_id}]" if self.token_id else self.name

    @property
    def record(self) -> RoleRecord:
        return record_of(self.role)

    def may(self, permission: Permission) -> bool:
        return permission in self.record.may

    def sees(self, sight: Sight) -> bool:
        return sight in self.record.sees

    def require(self, permission: Permission, trial: str | None = None) -> None:
        if not self.may(permission):
            raise Forbidden(f"The {self.role} role may not {permission.value}.")
        if trial is not None and self.trial not in (None, trial):
            raise Forbidden("Your access is to another trial.")

    @property
    def grants(self) -> tuple[Role, ...]:
        """The roles that this caller may grant and revoke."""
        if self.may(Permission.MANAGE):
            return tuple(ROLES)
        if self.may(Permission.RUN):
            return tuple(role for role, record in ROLES.items() if record.manager_grants)
        return ()

    def require_to_grant(self, role: str) -> None:
        if role not in self.grants and not self.may(Permission.MANAGE):
            raise Forbidden(f"A {self.role} may not grant or revoke the {role} role, which sees arms.")

    @property
    def sees_results(self) -> bool:
        return self.sees(Sight.RESULTS)

    @property
    def sees_data(self) -> bool:
        return self.sees(Sight.DATA)

    @property
    def sees_kit_arms(self) -> bool:
        return self.sees(Sight.KIT_ARMS)

    def sees_kits(self, status: str) -> bool:
        """Single kits, in a trial of that status."""
        return self.sees(Sight.KITS) or (status == "closed" and self.may(Permission.OVERSEE))

    def sees_arm(self, design: Design) -> bool:
        """A patient's."""
        return (
            self.sees_results
            or (self.sees(Sight.ARMS_IF_OPEN_LABEL) and not design.blinded)
            or (self.sees(Sight.ARMS_IF_NO_KITS) and not design.kits)
        )

    def is_blind(self, design: Design) -> bool:
        return not (self.sees_arm(design) or self.sees_kit_arms)

    def is_unblinded(self, design: Design) -> bool:
        """Whether showing this caller a patient goes into the access log."""
        return self.sees_results or (design.blinded and self.sees_arm(design))

    def covers(self, site: str | None) -> bool:
        """A site's role has no site in a design without sites."""
        return self.site in (None, site)

    def sees_patients_at(self, site: str | None) -> bool:
        return self.sees(Sight.PATIENTS) and self.covers(site)


def learns_more_together(overseer: Caller, other: Caller, design: Design) -> bool:
    """Whether the first role reads every site's responses blind, and the second would tell it of arms."""
    reads_all_blind = overseer.sees_data and not overseer.record.at_a_site and overseer.is_blind(design)
    tells_of_arms = not other.is_blind(design) or (design.kits is not None and other.sees(Sight.KITS))
    return reads_all_blind and tells_of_arms


def check_scope(role: Role, site: str | None, design: Design | None) -> str | None:
    """The site of a role that is to be granted, in the design's spelling. With no design, it is for every trial."""
    if design is None and role != "admin":
        raise Invalid.field("trial", f"is required for the {role} role")
    if site is not None and role not in SITE_ROLES:
        raise Invalid.field("site", f"is used only by the roles {', '.join(SITE_ROLES)}")
    return design.check_site(site) if design and role in SITE_ROLES else None
