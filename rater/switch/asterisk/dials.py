"""DialBegin and DialEnd: which channel made which, and who answered or forwarded."""

from functools import partial

from msgspec.structs import replace

from rater.rating.parties import Action
from rater.switch.asterisk.channel_table import ChannelTable
from rater.switch.asterisk.channels import Channel, LocalPair, Payer
from rater.switch.asterisk.messages import field, number_field
from rater.switch.asterisk.names import dialled_number
from rater.switch.asterisk.reports import Reports
from rater.switch.asterisk.sources import Source, as_extension, as_sender, code_for_callee, find_source


class Dials:
    def __init__(self, table: ChannelTable, reports: Reports) -> None:
        self._table = table
        self._reports = reports
        self._waiting = reports.waiting

    def began(self, event: str, dialled_us: int) -> None:
        dest = self._table.meet(event, "Dest")
        if dest is None or dest.called or dest.originated or dest.leg:
            return
        dest.row = ""
        if dest.inbound:  # so we took it to be, but it picks a call up or was dialled after all
            self._waiting.pop(dest.id, None)
            dest.inbound = False
        code, action = field(event, "\nDestAccountCode: "), ""
        if "\nUniqueid: " in event:
            dest.called = True
            if dialler := self._table.meet(event):
                self._dialling(dialler, event, dialled_us)
        else:
            dest.originated = True
            dialler, action = self._originator(dest, event, dialled_us)

        if dialler:
            dest.inherited = (code, dialler.code_now)
            # A program can give any code to the channel that it makes.
            is_given = dest.originated and code not in (dest.code, dialler.code_now) and not dialler.paging
            code = code if is_given else code_for_callee(dialler, dest, code)
        elif code == dest.code and dest.dialling:
            code = ""
        sender = self._sender(dialler, event)
        if dest.pair:
            self._tie(dest.pair, dest, dialler, code, action, sender)
        elif dialler is None:
            source = Source(None, Payer(Action.ORIGINATED, code))
            self._reports.dialled(dest, None, source, event, dialled_us)
        else:
            self._open(dest, dialler, code, action, sender, event, dialled_us)

    def _dialling(self, dialler: Channel, event: str, dialled_us: int) -> None:
        dialler.code_now, dialler.paging = field(event, "\nAccountCode: "), False
        if dialler.deadline_us and (dialler.peer or dialler.originated):
            self._reports.doubt_timer(dialler)  # a Redirect, or the end of a Dial with a limit, clears it
        if dialler.is_from_outside and not (dialler.called or dialler.originated or dialler.leg):
            if dialler.announced and not dialler.answered_us and field(event, "\nChannelState: ") == "6":
                dialler.answered_us = dialled_us  # by the dialplan, and Newstate is filtered out
            if dialler.announced:
                self._reports.settle_arrival(dialler)

    def _originator(self, dest: Channel, event: str, dialled_us: int) -> tuple[Channel | None, str]:
        """Page, Originate and Stasis applications dial without saying for whom."""
        table = self._table
        target = f"{dest.technology}/" + field(event, "\nDialString: ")
        if found := table.take_originate(target, dialled_us):
            return found
        linked_id = field(event, "\nDestLinkedid: ")
        if linked_id != dest.id:
            pager = table.holder(linked_id)
            if pager and pager.paging:
                return pager, Action.PAGED
            if first := table.channels.get(linked_id):
                return first, Action.ORIGINATED
        # One that presents an outside caller's id is sending that call on.
        caller = "" if dest.is_phone else number_field(event, "\nDestConnectedLineNum: ")
        return table.arrival_from(caller) if caller else None, ""

    def _sender(self, dialler: Channel | None, event: str) -> Channel | None:
        if not (dialler and dialler.forward):
            return None
        target, sender = dialler.forward
        dialler.forward = None
        is_followed = field(event, "\nDialString: ").partition("@")[0] in target
        return sender if is_followed else None

    def _tie(
        self,
        pair: LocalPair,
        dest: Channel,
        dialler: Channel | None,
        code: str,
        action: str,
        sender: Channel | None,
    ) -> None:
        pair.dialled, pair.code, pair.action, pair.inherited = True, code, action, dest.inherited
        if dialler:
            pair.parent, pair.after_talk, pair.emergency = dialler, dialler.transferable, dialler.emergency
        if sender:
            _forwarded(pair, sender)
        self._waiting.release_ready()

    def _open(
        self,
        dest: Channel,
        dialler: Channel,
        code: str,
        action: str,
        sender: Channel | None,
        event: str,
        dialled_us: int,
    ) -> None:
        forwarder = as_sender(sender, Action.FORWARDED) if sender else None

        def report(source: Source) -> None:
            payer = source.payer
            if forwarder:
                payer = forwarder
            elif code and (dest.dialling or dest.code_set):
                payer = payer.but(code=code)
            if action and payer.action == Action.DIALLED:
                payer = payer.but(action=action)
            if payer is not source.payer:
                source = replace(source, payer=payer)
            self._reports.dialled(dest, dialler, source, event, dialled_us)

        live = self._reports.live
        if live and dest.dialling:
            live.find_emergency(dialler)
        dialler.just_asked = False
        rings_phone = dest.dialling is None and not _names_a_number(dest, event)
        found = find_source(dialler, rings_phone)
        if found.certain or (forwarder and not dialler.lookups):
            report(found)
        else:
            source = partial(find_source, dialler, rings_phone)
            self._waiting.add(dest.id, lambda: report(source()), lambda: source().certain, dialler.id)

    def forwarded(self, event: str, target: str) -> None:
        dest = self._table.meet(event, "Dest")
        if dest is None or dest.talked:
            return
        self._waiting.release_about(dest.id)
        dialler = self._table.channels.get(field(event, "\nUniqueid: "))
        # Dial tells of the forward before it follows it; a queue, a page and an originate do so after.
        pair = self._table.newest_pair(target + "@")
        if pair and pair.dialled and not pair.sender and dialler in (None, pair.parent):
            _forwarded(pair, dest)
            self._waiting.release_ready()
        elif dialler:
            dialler.forward = (target, dest)

    def answered(self, event: str, answered_us: int) -> None:
        dest = self._table.meet(event, "Dest")
        if dest is None or dest.talked:
            return
        if dest.leg is None and (dial := self._waiting.get(dest.id)):
            self._waiting.release([dial])
        dest.talked = True
        dialler = self._table.channels.get(field(event, "\nUniqueid: "))
        if dest.leg:
            self._reports.answer(dest, answered_us)
        elif dest.dialling or dest.row:  # we missed its DialBegin
            if dialler is None and "\nUniqueid: " in event:
                self._table.meet(event)  # who pays
            dest.answered_us = answered_us
            dest.row = dest.row or _as_row(event)
        if dialler:
            self._connected(dialler, dest, answered_us)

    def _connected(self, dialler: Channel, dest: Channel, answered_us: int) -> None:
        dialler.transferable = dest.transferable = dialler.put_through = True
        dialler.peer, dest.peer = dest, dialler
        if dialler.asked:
            self._reports.doubt_timer(dest)  # S() sets it now
        if dialler.extension:
            if dest.pair and not (dest.pair.answered_by or dest.pair.forwarder):
                dest.pair.forwarder = as_extension(dialler)  # it answered by itself, and has yet to dial
            dialler.extension = ""
        if dialler.emergency and self._reports.live:
            self._reports.live.emergency_answered(dialler)
        dialler.emergency = False
        if dialler.pair and dialler.name.endswith(";2"):
            dialler.pair.answered_by, dialler.pair.emergency = dest, False
        if dialler.inbound and not dialler.answered_us:
            self._reports.answer(dialler, answered_us)  # Dial answers it next


def _names_a_number(dest: Channel, event: str) -> bool:
    """Whether a Dial sends a number to the endpoint, as it does to a tie line and not to a phone."""
    dial_string = field(event, "\nDialString: ")
    return "sip:" not in dial_string and dialled_number(dial_string, dest.technology) not in (
        "",
        dest.endpoint,
    )


def _forwarded(pair: LocalPair, sender: Channel) -> None:
    pair.forwarder, pair.sender = as_sender(sender, Action.FORWARDED), sender.name
    if pair.forwarder:
        pair.inherited, pair.code = (*pair.inherited, pair.code), ""


def _as_row(dial_end: str) -> str:
    """The dialled channel of a DialEnd, as a listing would show it."""
    lines = [line.removeprefix("Dest") for line in dial_end.split("\r\n") if line.startswith("Dest")]
    return "\r\n".join(["", *lines, "Application: AppDial"])
