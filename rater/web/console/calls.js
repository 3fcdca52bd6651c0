// Live calls with their running cost.

import { at, get, isAdmin, send } from "./api.js";
import { h, paint } from "./dom.js";
import {
  accountLink, ask, badge, card, empty, heading, money, muted, narrow, submit, table, toast, twoLines,
} from "./parts.js";
import { count, duration, plural } from "./words.js";

export function callsPage(visit) {
  const [about, list] = [h("span"), h("div")];
  visit.watch(1, async () => {
    const { calls, total } = await get("calls", { limit: 100 });
    paint(about, total > calls.length ? `The ${calls.length} longest of ${count(total)} calls` : plural(total, "call"));
    paint(list, callTable(calls, true));
  });
  return [heading("Live calls", about), card("", list)];
}

export function callTable(calls, inFull = false) {
  if (!calls.length) return empty("calls", "No calls right now", "A call shows here from the moment it is dialled.");
  const columns = [
    ["Account", (call) => twoLines(payer(call), h("bdi", null, call.caller || call.line))],
    ["To", (call) => twoLines(call.number, call.destination)],
    inFull && ["Trunk", (call) => call.trunk || muted("on-net"), "minor"],
    ["Length", length, "number.minor"],
    inFull && ["Paid up to", paidUpTo, "number.minor"],
    ["Cost so far", (call) => [cost(call), narrow(length(call))], "number"],
    inFull && isAdmin() && ["", (call) => h("button.danger", { onclick: () => hangUp(call) }, "Hang up"), "number"],
  ];
  return table(columns.filter(Boolean), calls, (call) => call.id);
}

const length = (call) => (call.answer ? duration(call.seconds) : badge("ringing"));
const paidUpTo = (call) => (call.granted_seconds === null ? muted("no limit") : duration(call.granted_seconds));
const cost = (call) => (call.cost === null ? badge("no price", "warn") : money(call.cost, call.currency));

function payer(call) {
  return call.currency ? accountLink(call.account) : h("bdi", null, call.account || muted("no account"));
}

function hangUp(call) {
  const end = async () => {
    await send("POST", at`calls/${call.id}/hangup`);
    toast(`The switch is ending the call to ${call.number}.`);
  };
  const words = `The call of ${call.account || call.caller} to ${call.number} ends now, and is charged up to this moment.`;
  ask("Hang up this call?", end, h("p", null, words), submit("Hang up now", "danger"));
}
