"""Who may do and see what."""

from dataclasses import dataclass
from enum import Enum
from typing import Literal

from caraway.design import Design
from caraway.errors import Forbidden, Invalid
from caraway.ledger.parts.patients import Patient

Role = Literal["admin", "statistician", "site", "pharmacist", "monitor", "manager", "dispenser", "supply"]
SITE_ROLES = ("site", "pharmacist", "dispenser")
KIT_ROLES = ("dispenser", "supply")
#: Those that see no arm of a blinded trial, and so the only ones that a manager may grant or revoke.
BLINDED_ROLES: tuple[Role, ...] = ("site", "monitor", "dispenser", "manager")
TITLES: dict[Role, str] = {
    "site": "Site staff",
    "pharmacist": "Pharmacist",
    "dispenser": "Dispenser",
    "supply": "Supply",
    "monitor": "Monitor",
    "manager": "Manager",
    "statistician": "Statistician",
    "admin": "Administrator",
}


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


GRANTS: dict[Role, set[Permission]] = {
    "admin": set(Permission),
    "statistician": {Permission.VIEW, Permission.ANALYSE, Permission.OVERSEE},
    "site": {Permission.VIEW, Permission.TREAT, Permission.UNBLIND},
    "pharmacist": {Permission.VIEW},
    "monitor": {Permission.VIEW, Permission.OVERSEE},
    "manager": {Permission.VIEW, Permission.OVERSEE, Permission.RUN, Permission.UNBLIND},
    "dispenser": {Permission.VIEW, Permission.DISPENSE},
    "supply": {Permission.VIEW, Permission.SUPPLY},
}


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

    @property
    def actor(self) -> str:
        """How the ledger names the caller. Names need not be unique, so an address or the token's id follows."""
        if self.email:
            return f"{self.name} <{self.email}>"
        return f"{self.name} [{self.token_id}]" if self.token_id else self.name

    def may(self, permission: Permission) -> bool:
        return permission in GRANTS[self.role]

    def require(self, permission: Permission, trial: str | None = None) -> None:
        if not self.may(permission):
            raise Forbidden(f"The {self.role} role may not {permission.value}.")
        if trial is not None and self.trial not in (None, trial):
            raise Forbidden("Your access is to another trial.")

    @property
    def grants(self) -> tuple[Role, ...]:
        return tuple(GRANTS) if self.may(Permission.MANAGE) else BLINDED_ROLES if self.may(Permission.RUN) else ()

    def require_to_grant(self, role: str) -> None:
        if role not in self.grants:
            raise Forbidden(f"A {self.role} may not grant or revoke the {role} role, which sees arms.")

    @property
    def sees_results(self) -> bool:
        """Probabilities, fits, phases, counts by arm, and the numbers that would help to guess the next arm."""
        return self.may(Permission.ANALYSE)

    @property
    def sees_data(self) -> bool:
        """Covariates and responses."""
        return self.role not in ("pharmacist", *KIT_ROLES)

    @property
    def is_at_a_site(self) -> bool:
        return self.role in SITE_ROLES

    @property
    def sees_kit_arms(self) -> bool:
        return self.sees_results or self.may(Permission.SUPPLY)

    def sees_arm(self, design: Design) -> bool:
        """A patient's."""
        if self.role == "pharmacist":
            return not design.kits
        # A monitor and a manager see every site's responses, so with arms they could work out the interim results.
        return self.sees_results or (self.role == "site" and not design.blinded)

    def is_blind(self, design: Design) -> bool:
        return not (self.sees_arm(design) or self.sees_kit_arms)

    def is_unblinded(self, design: Design) -> bool:
        """Whether showing this caller a patient goes into the access log."""
        return self.sees_results or (design.blinded and self.sees_arm(design))

    def sees(self, patient: Patient) -> bool:
        """Supply knows each kit's arm and when it went, so it is shown no patient."""
        return self.role != "supply" and self.site in (None, patient.current_site)


def check_scope(role: Role, site: str | None, design: Design | None) -> str | None:
    """The site of a role that is to be granted, in the design's spelling. With no design, it is for every trial."""
    if design is None and role != "admin":
        raise Invalid.field("trial", f"is required for the {role} role")
    if site is not None and role not in SITE_ROLES:
        raise Invalid.field("site", f"is used only by the roles {', '.join(SITE_ROLES)}")
    return design.check_site(site) if design and role in SITE_ROLES else None
