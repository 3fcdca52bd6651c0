"""Calls that change hands: the transferer pays for what is dialled next, and a timer can be lost."""

from rater.rating.parties import Action
from rater.switch.asterisk.channel_table import ChannelTable
from rater.switch.asterisk.channels import Channel, Payer
from rater.switch.asterisk.messages import field
from rater.switch.asterisk.reports import Reports
from rater.switch.asterisk.sources import as_sender, find_source


class Transfers:
    def __init__(self, table: ChannelTable, reports: Reports) -> None:
        self._table = table
        self._reports = reports

    def blind(self, event: str) -> None:
        if field(event, "\nResult: ") != "Success":
            return
        transferer = self._party(event, "Transferer")
        sender = field(event, "\nTransfererChannel: ")
        payer = None
        if transferer:
            transferer.sender = field(event, "\nTransfereeChannel: ")
            payer = _transferer_pays(transferer)

        target = field(event, "\nExtension: ") + "@" + field(event, "\nContext: ") + "-"
        pair = self._table.newest_pair(target, field(event, "\nTransfererLinkedid: "))
        if pair and not pair.dialled:
            # A conference stays where it is, and a Local channel takes the transferer's place in it.
            pair.dialled, pair.parent, pair.forwarder, pair.sender = True, transferer, payer, sender
            pair.inherited = (field(event, "\nTransfererAccountCode: "),)
        elif transferee := self._transferee(event, payer):
            transferee.sender = sender
        self._reports.waiting.release_ready()

    def attended(self, event: str) -> None:
        """To a phone that still rings, or to an application, the transferee takes a channel's place."""
        if field(event, "\nResult: ") != "Success" or field(event, "\nDestType: ") != "App":
            return
        # Either of the transferer's two channels can be the one that was not in a conversation.
        role = "OrigTransferer" if "\nSecondBridgeUniqueid: " in event else "SecondTransferer"
        replaced = self._party(event, role)
        payer = find_source(replaced).payer if replaced else None
        if payer and payer.action == Action.DIALLED:
            payer = payer.but(action=Action.TRANSFERRED)
        if transferee := self._transferee(event, payer):
            transferee.emergency = bool(replaced and replaced.emergency)
            self._reports.timer_lost(transferee)
        self._reports.waiting.release_ready()

    def bridged(self, event: str) -> None:
        """`Bridge` fetches a channel by a masquerade, which has no event of its own."""
        channel = self._table.channels.get(field(event, "\nUniqueid: "))
        if channel is None or not field(event, "\nExten: "):
            return  # Dial clears the extension of the channel that it puts through
        if channel.deadline_us and not channel.put_through:
            self._reports.timer_lost(channel)
        channel.put_through = False

    def held(self, event: str) -> None:
        """This names the transferer of an attended transfer by key code, which has no DialBegin."""
        if holder := self._table.meet(event):
            self._table.held(holder, event)

    def _party(self, event: str, role: str) -> Channel | None:
        """Its own Hangup can come first."""
        return self._table.meet(event, role) or self._table.just_gone(field(event, f"\n{role}Uniqueid: "))

    def _transferee(self, event: str, payer: Payer | None) -> Channel | None:
        transferee = self._table.meet(event, "Transferee") if "\nTransfereeUniqueid: " in event else None
        if transferee:
            transferee.transferable = False
            if payer:
                transferee.paid_by = payer
                transferee.inherited = (field(event, "\nTransfereeAccountCode: "),)
                transferee.code_set = transferee.peer_code_set = False
        return transferee


def _transferer_pays(transferer: Channel) -> Payer | None:
    phone = find_source(transferer).channel if transferer.pair else transferer
    return as_sender(phone, Action.TRANSFERRED) if phone else None
