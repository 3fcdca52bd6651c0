// One account: its money, bundles, lines, journal and invoices.

import { terms } from "./accounts.js";
import { apiUrl, at, get, isAdmin, queryString, send } from "./api.js";
import { explainCdr } from "./cdrs.js";
import { h, paint } from "./dom.js";
import {
  ask, badge, card, choice, empty, field, form, gauge, heading, money, muted, submit, table, tile, toast, twoLines,
} from "./parts.js";
import { count, moment, planName, plural, units } from "./words.js";

const MOST_SHOWN = 100;

export function accountPage(visit) {
  const path = at`accounts/${visit.name}`;
  const [head, tiles, gauges, lines, journal] = [h("div"), h("div.tiles"), h("div"), h("div"), h("div")];
  const body = h("div.stack", { hidden: true });

  const reload = visit.watch(2, async () => {
    const account = await get(path);
    paint(head, title(account, path, reload));
    paint(tiles, figures(account));
    paint(gauges, allowances(account));
    paint(lines, lineTable(account));
    body.hidden = false;
    paint(journal, journalTable((await get(`${path}/journal`, { limit: 10 })).entries, account.currency));
  });
  paint(head, heading(h("bdi", null, visit.name)));
  paint(body, tiles, h(
    "div.columns", null,
    h("div.stack", null, card("Bundles and caps", gauges), card("Lines", lines), card("Latest changes of the balance", journal)),
    h("div.stack", null, isAdmin() && card("Top up", topUpForm(path, reload)), card("Invoice", invoiceForm(path))),
  ));
  return [head, body];
}

function title(account, path, reload) {
  const change = async (suspended) => {
    await send("PATCH", path, { suspended });
    await reload();
  };
  const suspend = () =>
    ask(
      `Suspend ${account.name}?`, ({ suspended }) => change(suspended),
      h("p", null, "Its live calls end, and new ones are refused. Emergency calls always pass."),
      field("Reason", "suspended", { required: true, pattern: ".*\\S.*" }),
      submit("Suspend now", "danger"),
    );
  const resume = () => change("").catch((error) => toast(error.message));
  return [
    heading(
      h("bdi", null, account.name),
      h("span.badges", null, planName(account.plan), terms(account), bars(account)),
      h("a.button", { href: `#/cdrs${queryString({ account: account.name })}` }, "CDRs"),
      isAdmin() && (account.suspended
        ? h("button", { "data-key": "resume", onclick: resume }, "Resume")
        : h("button.danger", { "data-key": "suspend", onclick: suspend }, "Suspend")),
    ),
    h(
      "div.banner", null,
      account.suspended && h("p", null, `Suspended: ${account.suspended}`),
      account.problem && h("p", null, `Its plan cannot be used: ${account.problem}`),
    ),
  ];
}

function figures(account) {
  const amount = (text) => money(text, account.currency);
  const limit = account.credit_limit ? `within a credit limit of ${account.credit_limit}` : "for new calls";
  return [
    tile("Balance", amount(account.balance), account.balance.startsWith("-") ? "owed" : "in credit"),
    tile("Available", account.available === null ? "No limit" : amount(account.available), limit),
    tile("Reserved", amount(account.reserved), `by ${plural(account.live_calls, "live call")}`),
    tile("Spent this month", amount(account.spent_this_month), `${units("seconds", account.call_seconds_this_month)} of calls`),
  ];
}

function allowances({ bundles, caps, currency }) {
  const of = (name, line) => (line ? `${name}, line ${line}` : name);
  const all = [
    ...bundles.map(({ bundle, line, unit, size, used, left }) =>
      size === null
        ? gauge(of(bundle, line), used, null, `${units(unit, used)} used`, "unlimited")
        : gauge(of(bundle, line), used, size, `${units(unit, used)} of ${units(unit, size)}`, `${units(unit, left)} left`),
    ),
    ...caps.map(({ tag, line, spent, amount, period }) =>
      gauge(of(`Cap on ${tag || "all usage"}`, line), spent, amount, `${spent} of ${amount} ${currency}`, `each ${period}`),
    ),
  ];
  if (!all.length) return empty("overview", "No bundles or caps", "All usage is charged at the plan’s prices.");
  return [h("div.gauges", null, all.slice(0, MOST_SHOWN)), more(all)];
}

const more = (all) => all.length > MOST_SHOWN && h("footer.muted", null, `and ${count(all.length - MOST_SHOWN)} more`);
const bars = (holder) => holder.bars.map((bar) => badge(`${bar} barred`, "warn"));
const addons = (holder) => holder.addons.map(({ addon, units }) => badge(units > 1 ? `${addon} × ${units}` : addon));

function lineTable(account) {
  const own = account.addons.length > 0 && h("footer", null, h("span.badges", null, muted("The account has"), addons(account)));
  if (!account.lines.length) {
    return [empty("calls", "No lines", "Calls find this account by its name, as their account code."), own];
  }
  const ending = ({ end }) => end && badge(`${new Date(end) > Date.now() ? "ends" : "ended"} ${moment(end)}`, "bad");
  const columns = [
    ["Line", (line) => twoLines(line.name, line.kind)],
    ["Endpoints", (line) => line.endpoints.join(", "), "minor.wraps"],
    ["Numbers", (line) => line.numbers.join(", ") || muted("–"), "wraps"],
    ["Add-ons and bars", (line) => h("div.badges", null, addons(line), bars(line), ending(line))],
  ];
  return [table(columns, account.lines.slice(0, MOST_SHOWN), (line) => line.name), more(account.lines), own];
}

function journalTable(entries, currency) {
  if (!entries.length) return empty("cdrs", "Nothing has been paid or charged");
  const what = ({ kind, reference, note, actor }) =>
    kind === "usage" || kind === "correction"
      ? h("button.link", { onclick: () => explainCdr(reference) }, kind)
      : twoLines(kind === "topup" ? "top-up" : kind, [note, actor && `by ${actor}`].filter(Boolean).join(", "));
  const columns = [
    ["When", (entry) => moment(entry.at)],
    ["What", what],
    ["Amount", (entry) => money(entry.amount.startsWith("-") ? entry.amount : `+${entry.amount}`), "number"],
    ["Balance", (entry) => money(entry.balance, currency), "number.minor"],
  ];
  return table(columns, entries, (entry) => entry.seq);
}

function topUpForm(path, reload) {
  // The key lasts until a top-up is known to have arrived, so trying again cannot pay twice.
  const newKey = () => `console-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`;
  let reference = newKey();
  const pay = async ({ amount, note }, element) => {
    const receipt = await send("POST", `${path}/topups`, { amount, note, reference });
    reference = newKey();
    element.reset();
    toast(`${receipt.repeated ? "That top-up had arrived already" : `Topped up ${amount}`}. The balance is ${receipt.balance}.`);
    await reload();
  };
  return form(
    "stack.padded", pay,
    field("Amount", "amount", { required: true, inputmode: "decimal", placeholder: "10.00" }),
    field("Note", "note", { placeholder: "Optional" }),
    submit("Top up"),
  );
}

function invoiceForm(path) {
  const now = new Date();
  const months = Array.from({ length: 24 }, (_, back) => {
    const first = new Date(Date.UTC(now.getFullYear(), now.getMonth() - back));
    return [first.toISOString().slice(0, 7), first.toLocaleDateString("en", { month: "long", year: "numeric", timeZone: "UTC" })];
  });
  const links = h("div.actions");
  const offer = (month) => {
    const href = (format) => apiUrl(`${path}/invoices/${month}`, { format });
    paint(
      links,
      h("a.button", { href: href("html"), target: "_blank" }, "Open to print"),
      h("a.button", { href: href("pdf") }, "Download PDF"),
      h("a.button", { href: href("csv") }, "Download CSV"),
    );
  };
  offer(months[0][0]);
  return h(
    "div.stack.padded", { onchange: (event) => offer(event.target.value) },
    choice("Month", "month", months),
    links,
    h("small", null, "A month that is not closed gives a draft."),
  );
}
