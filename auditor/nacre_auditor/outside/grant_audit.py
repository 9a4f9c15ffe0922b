"""One audit under a grant, which remembers nothing but the report before it."""

from nacre_auditor.audit.tally import AuditSpec
from nacre_auditor.challenge.evidence import UNWRITTEN
from nacre_auditor.outside import manifests
from nacre_auditor.outside.access import GrantAccess
from nacre_auditor.outside.inspection import Inspection
from nacre_auditor.outside.manifests import GatewaySource, GrantSource
from nacre_auditor.outside.route import Callers, Route, require_unexpired
from nacre_core.reports import chain, wording
from nacre_core.signing import SigningKey
from nacre_core.wire.errors import UnreachableError
from nacre_core.wire.grants import Grant
from nacre_core.wire.node import FragmentName
from nacre_core.wire.reports import Report


async def audit(
    grant: Grant, route: Route, coverage: float, key: SigningKey, previous: Report | None
) -> Report:
    """`previous` is this outsider's own last report, already verified."""
    scope = f"bucket {grant.bucket} of the cluster with key {grant.signer}, under grant {grant.id}"
    spec = AuditSpec(
        grant.cluster_id, "grant", scope, grant.bucket, coverage=coverage, repair=False
    )
    require_unexpired(grant)
    async with route.opened(grant) as callers:
        inspection, note = None, None
        if route.url:
            access = GrantAccess(grant, *route.to_nodes(callers))
            source = GatewaySource(grant, access, callers.gateway, route.url)
            try:
                await source.look_up([bytes(16)])
            except UnreachableError as error:
                note = f"{error.detail} So this audit called the nodes, for the grant's own list."
            else:
                inspection = await _of_now(source, access, spec)
        inspection = inspection or await _as_listed(grant, callers, spec, previous)
    inspection.require_admission()
    inspection.tally.at_best("intact", note)
    last = chain.Link.of(previous.model_dump(mode="json")) if previous else chain.Link()
    return chain.append(inspection.report(), last, key)[0]


async def _of_now(source: GatewaySource, access: GrantAccess, spec: AuditSpec) -> Inspection:
    inspection = Inspection(source, access, spec)
    try:
        await inspection.check(manifests.pages(source))
    except UnreachableError as error:
        inspection.tally.at_best("inconclusive", f"The audit stopped early. {error.detail}")
    else:
        if source.first:
            inspection.set_totals(source.first.file_count, source.first.file_bytes)
    return inspection


async def _as_listed(
    grant: Grant, callers: Callers, spec: AuditSpec, previous: Report | None
) -> Inspection:
    spec.scope += f", as that listed it at {wording.utc(grant.created_at)}"
    source = GrantSource(grant, access := GrantAccess(grant, callers.nodes, None))
    inspection = Inspection(source, access, spec, absent_before=_absent_before(grant, previous))
    inspection.set_totals(grant.file_count if grant.segments else None, grant.file_bytes)
    await inspection.check(manifests.pages(source))
    return inspection


def _absent_before(grant: Grant, previous: Report | None) -> set[FragmentName]:
    """What is dead stays dead. So what was absent before a manifest, and is in it, was owed."""
    if not (previous and previous.finished_at and previous.finished_at <= grant.created_at):
        return set()
    return {
        FragmentName(bytes.fromhex(finding.segment), finding.fragment, finding.generation)
        for finding in previous.findings
        if finding.kind == "missing" and finding.detail != UNWRITTEN
    }
