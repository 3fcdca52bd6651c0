"""Who pays for what a channel dials.

A code that the dialplan set since the channel was last sent on comes first. Then whoever acted last: the
extension that forwards, else the party that transferred or redirected it, else the channel's own.
"""

import re
from collections.abc import Callable
from typing import Protocol

from msgspec.structs import replace

from rater.rating.parties import Action, Parties
from rater.switch.freeswitch.channels import Channel, Handover, Payer
from rater.switch.freeswitch.events import ATTENDED_TRANSFER, CONFERENCE, CREATE, EXECUTE, OUTCALL
from rater.switch.freeswitch.routes import Kind, Routes, endpoint_name, rung_user, split_uri

_SAME_DIGITS = 6  # a route changes the front of a number, and leaves this much of its end
_MOST_RELAYS = 10
_CALLED_USER = re.compile(r"\buser/([^,|:\s]+)")


class NotYetError(Exception):
    """An answer is on its way, in an event of the channel or a reply about the user that `awaited` names."""

    def __init__(self, awaited: str) -> None:
        self.awaited = awaited


class Directory(Protocol):
    def account_code(self, endpoint: str) -> str | None:
        """A user's code, which may be empty; None if there is no such user. Raises NotYetError."""


class Payers:
    def __init__(
        self,
        routes: Routes,
        find: Callable[[str], Channel | None],
        directory: Directory | None,
        patient: bool,
    ) -> None:
        """A recording has no `directory`. If `patient`, raise NotYetError rather than guess."""
        self._routes = routes
        self._find = find
        self._directory = directory
        self._patient = patient

    def of_child(self, child: Channel, parent: Channel | None) -> Payer:
        """Who a channel was dialled for. With no parent, a program placed it, or we never saw the parent."""
        first, rung = child.first, child.redirected_by or child.far_end
        if parent is None:
            known = child.far_end.parties if not child.parent_id and child.kind is Kind.TO_OUTSIDE else None
            payer = Payer(
                endpoint=endpoint_name("", first.domain),
                caller_id=known.caller if known else "",  # that of an orphan may be an outside caller's
                action=Action.ORIGINATED,
            )
        elif child.outbound:
            payer = self.of_dialler(parent, "" if child.emergency else rung.number)
        else:
            payer = parent.dialled_for or Payer()
        if rung.kind is Kind.PHONE:
            return payer
        if first.paying_endpoint not in ("", parent and parent.state.paying_endpoint):
            payer = self._forwarded(endpoint_name(first.paying_endpoint, first.domain), payer)
        elif parent is not None and rung_user(first) not in ("", parent.first.dialled_user):
            # The directory's dial string for this user leads outside.
            payer = self._forwarded(endpoint_name(first.dialled_user, first.dialled_domain), payer)
        # Its own code is from the dial string, unless the parent exported it.
        if first.account not in ("", parent and parent.state.account):
            payer = replace(payer, account_code=first.account)
        return payer

    def of_dialler(self, channel: Channel, number: str) -> Payer:
        """Who pays if this channel dials `number` now. Without one, the dialplan's forwards are left out."""
        state, handover = channel.state, channel.handover
        if state.redirected_to not in ("", channel.child_redirected_to) and not channel.redirected_by:
            self._wait(channel.id)  # for the hangup of the leg that got the 302
        payer = self._own(channel)
        code = state.account if state.account != channel.old_account else ""
        since = 0
        if talk := self._last_talk(channel):
            since = talk.answer_sequence
            was_for_another = talk.dialled_for and talk.dialled_for.endpoint != payer.endpoint
            if channel.kind is Kind.PHONE and was_for_another and state.account == talk.parent_account:
                code, payer = "", replace(payer, account_code=self._code(channel, at_once=True))
        if handover and (handover.sequence >= since or channel.kind is not Kind.PHONE):
            since = max(since, handover.sequence)
            payer = self._handed_over(channel, handover, payer)

        domain = state.domain or state.dialled_domain or payer.endpoint.partition("@")[2]
        if state.paying_endpoint not in ("", channel.old_endpoint):
            payer = self._forwarded(endpoint_name(state.paying_endpoint, domain), payer)
        elif number:
            for stop in reversed(channel.stops):
                if stop.sequence <= since or _is_same(stop.number, number):
                    continue
                endpoint = endpoint_name(stop.number, domain)
                if stop.is_extension or self._look_up(endpoint) is not None:
                    if channel.outbound and not handover and code == self._look_up(channel.far_end.endpoint):
                        code = ""  # the directory set it when this phone answered, and not the dialplan
                    payer = self._forwarded(endpoint, payer)
                    break
        if channel.dialling and channel.dialling.application in (CONFERENCE, OUTCALL) and not handover:
            payer = replace(payer, action=Action.CONFERENCE)
        return replace(payer, account_code=code) if code and code != payer.account_code else payer

    def of_redirect(self, channel: Channel, payer: Payer) -> Payer:
        """Who pays for a channel that was dialled for `payer`, and answered elsewhere after a 302."""
        phone = channel.redirected_by
        if phone is None or phone.kind is not Kind.PHONE:
            return payer
        return self._acting(phone.endpoint, self._code(channel), "", Action.FORWARDED, payer)

    def of_orphan(self, orphan: Channel, cause: Channel | None, payer: Payer) -> Payer:
        """Who pays for a call that a program placed, by what it is put through to once it has answered."""
        step = orphan.dialling
        if cause is not None:
            return self.of_dialler(cause, "")
        if step and (called := _CALLED_USER.search(step.arguments)):
            endpoint = endpoint_name(called[1], step.domain)
            return replace(payer, account_code=self._look_up(endpoint) or "", endpoint=endpoint)
        if orphan.first.name == CREATE and not orphan.ended_us and not (step and step.name == EXECUTE):
            self._wait(orphan.id)
        return payer

    def _own(self, channel: Channel) -> Payer:
        state, far_end = channel.state, channel.far_end
        if far_end.kind is Kind.FROM_OUTSIDE:
            tenant = endpoint_name("", state.domain)
            return Payer(
                account_code=state.account, endpoint=tenant, number=far_end.number, action=Action.CALLED
            )
        if far_end.kind is Kind.PHONE:
            action = Action.ORIGINATED if channel.outbound and not channel.parent_id else Action.DIALLED
            if state.application == ATTENDED_TRANSFER:
                action = Action.TRANSFERRED
            return Payer(
                account_code=self._code(channel, at_once=True) if channel.outbound else state.account,
                endpoint=far_end.endpoint,
                caller_id=far_end.number or _user(far_end.endpoint),
                action=action,
                on_net=True,
            )
        payer = channel.dialled_for or Payer()
        if far_end.kind is Kind.TO_OUTSIDE:
            return replace(payer, on_net=False)
        if channel.outbound and not channel.parent_id and not payer.account_code:
            # A click-to-call that began with a loopback is for whoever answered that.
            clicker = channel.second_half.peer if channel.second_half else None
            if clicker is None:
                self._wait(channel.second_half.id if channel.second_half else channel.id)
            elif clicker.kind is Kind.PHONE:
                code, endpoint = self._code(clicker, at_once=True), clicker.far_end.endpoint
                return self._acting(endpoint, code, "", Action.ORIGINATED, Payer(on_net=True))
            else:
                return clicker.dialled_for or payer
        return payer

    def _last_talk(self, channel: Channel) -> Channel | None:
        """Whom the channel talked to before it began to dial."""
        peer = self._find(channel.state.last_peer) or channel.peer
        began = channel.dialling.sequence if channel.dialling else 0
        return peer if peer and 0 < peer.answer_sequence < began else None

    def _handed_over(self, channel: Channel, handover: Handover, own: Payer) -> Payer:
        party = self._find(handover.by_id)
        if party is None and handover.by_id and not channel.first.referred_to:
            self._wait(handover.by_id)
        dialling = channel.dialling
        if party is None or (
            party.parent_id == channel.id
            and dialling
            and party.created_us >= dialling.routed_us > 0
            and handover.action == Action.TRANSFERRED
            and (party.dialled_for is None or channel.first.referred_to)
        ):
            # It has been bridged again since, so all that is left is what the REFER said of its sender.
            user, host = split_uri(channel.state.referred_by)
            if not user:
                return own
            endpoint = endpoint_name(user, channel.state.domain or host)
            return self._acting(endpoint, self._look_up(endpoint) or "", "", handover.action, own)
        for _ in range(_MOST_RELAYS):
            behind = party.second_half.peer if party.second_half else None
            if behind is None:
                break
            party = behind
        if party.kind is Kind.PHONE:
            phone = party.far_end
            return self._acting(phone.endpoint, self._code(party), phone.number, handover.action, own)
        # An outsider's transfer is paid for by the customer who had that outsider on the line.
        if party.dialled_for is None:
            self._wait(party.id)
        return replace(self._own(party), on_net=own.on_net)

    def _forwarded(self, endpoint: str, before: Payer) -> Payer:
        return self._acting(endpoint, self._look_up(endpoint) or "", "", Action.FORWARDED, before)

    def _acting(self, endpoint: str, code: str, caller_id: str, action: str, before: Payer) -> Payer:
        if not code and before.action == Action.CALLED:
            # The code of the number that was called stands in for a phone that is nobody else's.
            tenant = endpoint_name("", endpoint.partition("@")[2])
            if self._directory is None:
                code = before.account_code if tenant and before.endpoint == tenant else ""
            elif not self._routes.is_line(endpoint):
                code = before.account_code
        elif not code and endpoint == before.endpoint:
            code = before.account_code
        caller_id = caller_id or _user(endpoint)
        return replace(before, account_code=code, endpoint=endpoint, caller_id=caller_id, action=action)

    def _code(self, phone: Channel, at_once: bool = False) -> str:
        """A phone's own account code. A called phone shows it only in an event after its answer."""
        inherited = phone.own_account == phone.parent_account and not phone.state.account_is_own
        if not phone.outbound or (phone.own_account and not inherited):
            return phone.own_account
        if self._directory is None and not (at_once or phone.ended_us):
            self._wait(phone.id)
        return self._look_up((phone.redirected_by or phone.far_end).endpoint) or ""

    def _look_up(self, endpoint: str) -> str | None:
        try:
            return self._directory.account_code(endpoint) if self._directory else None
        except NotYetError:
            if self._patient:
                raise
            return None

    def _wait(self, awaited: str) -> None:
        if self._patient:
            raise NotYetError(awaited)


def _user(endpoint: str) -> str:
    """What a called phone shows as its number. Some are named by their public one."""
    return endpoint.partition("@")[0]


def _is_same(dialled: str, sent: str) -> bool:
    if len(dialled) > _SAME_DIGITS:
        return sent.endswith(dialled[-_SAME_DIGITS:])
    return not dialled or dialled.endswith(sent)


def with_payer(parties: Parties, payer: Payer, emergency: bool) -> Parties:
    return replace(
        parties,
        account_code=payer.account_code,
        endpoint=payer.endpoint,
        payer_number=payer.number,
        payer_caller_id=payer.caller_id,
        action=payer.action,
        emergency=emergency,
    )
