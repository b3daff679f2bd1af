"""The entries of gcnbench's JSON files, as far as they are read. `read_json` holds a file against one of these."""

from typing import Annotated, Any, Literal, NotRequired, TypedDict

from msgspec import Meta

from gcnbench.core.outcome import Verdict
from gcnbench.core.threat import Perturb

Count = Annotated[int, Meta(ge=0, le=2**53)]
Radius = Annotated[float, Meta(ge=0)]
Seconds = Annotated[float, Meta(ge=0)]
InstanceNumber = Annotated[str, Meta(pattern=r"^[0-9]{1,9}$")]


class WithSettings(TypedDict):
    """Any folder that can be resumed: it takes more work only with the same settings."""

    settings: NotRequired[dict[str, Any]]


class Hardware(TypedDict):
    processor: str
    cores: Count
    memory_gb: Count
    system: str


class Circumstances(TypedDict):
    started: str
    jobs: Count
    hardware: Hardware
    versions: dict[str, str]


class NetworkIdentity(TypedDict):
    network: str
    timeout: tuple[Seconds, Seconds]  # the least and the largest
    instances: str  # a digest of them


class RunSettings(TypedDict):
    verifiers: dict[str, str]  # the fingerprint of each
    networks: dict[str, NetworkIdentity]


class NetworkFacts(TypedDict):
    nodes: Count
    edges: Count
    features: Count
    ones: Count
    classes: Count
    layers: list[str]
    instances: Count
    digest: str
    graphs: NotRequired[Count]  # if those are the targets
    accuracy: NotRequired[float]
    builtin: NotRequired[str]
    synthetic: NotRequired[bool]
    preparation: NotRequired[list[Any]]
    perturb: NotRequired[Perturb]  # the first two releases did not write it
    fragile: NotRequired[Count]
    unchangeable: NotRequired[dict[str, list[Count]]]  # by kind of flip, the nodes that none can affect
    tiers: NotRequired[dict[InstanceNumber, tuple[str, Verdict]]]  # the tier or "", and the known answer
    limits: NotRequired[list[Seconds | None]]  # by instance, where their time limits differ


class VerifierFacts(TypedDict):
    timing: Literal["one-core", "single", "shared"]
    options: NotRequired[dict[str, str]]


class OnnxChecks(TypedDict):
    checked: Count
    objections: list[
        tuple[str, Count, Count | Radius, Count, str, str, str]
    ]  # the cells of OBJECTION_KEY, and the cause
    samples: NotRequired[dict[str, dict[str, Count]]]  # how many witnesses were run, by network and verifier
    too_large: NotRequired[list[str]]


class RunManifest(Circumstances):
    settings: RunSettings
    networks: dict[str, NetworkFacts]
    warm_up_seconds: dict[str, Seconds]
    onnxruntime: OnnxChecks
    complete: bool
    continued: NotRequired[list[Circumstances]]
    verifiers: NotRequired[dict[str, VerifierFacts]]  # the first release wrote neither of these two
    asked: NotRequired[dict[str, dict[str, Count]]]  # how many rows, by network and verifier


class CollectiveSettings(TypedDict):
    verifier: Annotated[dict[str, str], Meta(min_length=1, max_length=1)]
    flips: Literal["both", "add", "delete"]
    timeout: Seconds


class CollectiveManifest(TypedDict):
    name: str
    settings: CollectiveSettings


TrainingResult = TypedDict(
    "TrainingResult", {"column": str, "recipe": str, "accuracy": float, "poly-topk": float, "poly-jensen": float}
)
