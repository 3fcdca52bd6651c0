// One account: its money, bundles, lines, journal and invoices.

import { addCap, changePlan, closeAccount, editBars, editDetails, editLimits, removeCap } from "./account-terms.js";
import { terms } from "./accounts.js";
import { apiUrl, at, get, isAdmin, newReference, queryString, send } from "./api.js";
import { explainCdr } from "./cdrs.js";
import { h, paint } from "./dom.js";
import { addAddon, addLine, changeAddon, editLine } from "./lines.js";
import {
  ask, badge, button, card, choice, empty, facts, field, form, gauge, heading, money, muted, submit, sum, table, tile, toast, twoLines,
} from "./parts.js";
import { count, date, moment, planName, plural, recentMonths, rounded, units, withoutFolders } from "./words.js";

const MOST_SHOWN = 100;

export function accountPage(visit) {
  const path = at`accounts/${visit.name}`;
  const [head, tiles, gauges, lines, journal] = [h("div"), h("div.tiles"), h("div"), h("div"), h("div")];
  const [addons, details] = [h("div"), h("div")];
  const body = h("div.stack", { hidden: true });

  const reload = visit.watch(2, async () => {
    const account = await get(path);
    editor.currency = account.currency;
    paint(head, title(account, editor));
    paint(tiles, figures(account));
    paint(gauges, allowances(account), ownCaps(account, editor));
    paint(lines, lineTable(account, editor));
    paint(addons, addonTable(account, editor));
    paint(details, termsOf(account));
    body.hidden = false;
    paint(journal, journalTable((await get(`${path}/journal`, { limit: 10 })).entries, account.currency));
  });
  // What the dialogs work with. They read the account anew, as a button outlives a refresh.
  const editor = {
    name: visit.name,
    account: () => get(path),
    offer: () => get(`${path}/offer`),
    async change(method, below, body, query) {
      const reply = await send(method, path + below + queryString(query ?? {}), body);
      await reload();
      return reply;
    },
  };
  const offer = (text, open) => isAdmin() && button(text, () => open(editor));
  paint(head, heading(h("bdi", null, visit.name)));
  paint(body, tiles, h(
    "div.columns", null,
    h(
      "div.stack", null,
      card("Lines", lines, offer("Add line", addLine)),
      card("Add-ons", addons, offer("Add add-on", addAddon)),
      card("Bundles and caps", gauges, offer("Add cap", addCap)),
      card("Latest changes of the balance", journal),
    ),
    h(
      "div.stack", null,
      card("Terms", details, offer("Details", editDetails), offer("Limits", editLimits), offer("Bars", editBars), offer("Change plan", changePlan)),
      isAdmin() && card("Top up", topUpForm(editor)),
      card("Invoice", invoiceForm(path)),
    ),
  ));
  return [head, body];
}

function title(account, editor) {
  const change = (suspended) => editor.change("PATCH", "", { suspended });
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
      isAdmin() && !account.end && button("Close account", () => closeAccount(editor), "danger"),
    ),
    h(
      "div.banner", null,
      account.suspended && h("p", null, `Suspended: ${account.suspended}`),
      account.problem && h("p", null, `Its plan cannot be used: ${withoutFolders(account.problem)}`),
    ),
  ];
}

function figures(account) {
  const amount = (text) => sum(text, account.currency);
  const limit = account.credit_limit ? `within a credit limit of ${rounded(account.credit_limit, account.currency)}` : "for new calls";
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
      gauge(of(`Cap on ${tag || "all usage"}`, line), spent, amount, `${rounded(spent, currency)} of ${rounded(amount, currency)} ${currency}`, `each ${period}`),
    ),
  ];
  if (!all.length) return empty("overview", "No bundles or caps", "All usage is charged at the plan’s prices.");
  return [h("div.gauges", null, all.slice(0, MOST_SHOWN)), more(all)];
}

function ownCaps({ own_caps: caps, currency }, editor) {
  const remove = (cap) =>
    button(`Remove the cap of ${rounded(cap.amount, currency)} a ${cap.period}`, () => removeCap(editor, cap), "link", JSON.stringify(cap));
  return isAdmin() && h("footer", null, caps.map(remove));
}

const more = (all) => all.length > MOST_SHOWN && h("footer.muted", null, `and ${count(all.length - MOST_SHOWN)} more`);
const bars = (holder) => holder.bars.map((bar) => badge(`${bar} barred`, "warn"));

function termsOf(account) {
  const amount = (text) => text && sum(text, account.currency);
  return h("div.padded", null, facts([
    ["Plan", planName(account.plan)],
    ...account.coming_plans.map(({ plan, start }) => ["Coming plan", `${planName(plan)} from ${date(start)}`]),
    ["Since", date(account.start)],
    ["Until", account.end && date(account.end)],
    ["Credit limit", amount(account.credit_limit)],
    ["Low balance", amount(account.low_balance)],
    ["Calls at once", account.max_calls],
    ["Discount", Number(account.discount) > 0 && `${account.discount}%`],
    ["Legal name", account.legal_name],
    ["E-mail", account.email],
    ["Address", account.address],
    ["Tax number", account.vat_number],
    ["Taxes", account.taxes.join(", ")],
  ]));
}

const ending = ({ end }) => end && badge(`${new Date(end) > Date.now() ? "ends" : "ended"} ${date(end)}`, "bad");
const coming = ({ start }) => new Date(start) > Date.now() && badge(`from ${date(start)}`, "warn");

function lineTable({ lines }, editor) {
  if (!lines.length) return empty("calls", "No lines", "Calls find this account by its name, as their account code.");
  const edit = (line) => !line.end && button("Edit", () => editLine(editor, line.name), "link", line.name);
  const columns = [
    ["Line", (line) => [twoLines(line.name, line.kind), h("div.badges", null, bars(line), coming(line), ending(line))], "wraps"],
    ["Endpoints", (line) => line.endpoints.join(", "), "minor.wraps"],
    ["Numbers", (line) => line.numbers.join(", ") || muted("–"), "wraps"],
    isAdmin() && ["", edit, "number"],
  ];
  return table(columns.filter(Boolean), lines, (line) => line.name);
}

function addonTable(account, editor) {
  const held = [{ name: "", addons: account.addons }, ...account.lines].flatMap((line) => line.addons.map((each) => ({ ...each, line: line.name })));
  if (!held.length) return empty("price", "No add-ons");
  const key = (each) => JSON.stringify(each);
  const columns = [
    ["Add-on", (each) => [each.addon, each.units > 1 && ` × ${each.units}`, " ", h("div.badges", null, coming(each), ending(each))], "wraps"],
    ["For", (each) => each.line || muted("the account")],
    isAdmin() && ["", (each) => !each.end && button("Change", () => changeAddon(editor, each), "link", key(each)), "number"],
  ];
  return table(columns.filter(Boolean), held, key);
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
    ["Balance", (entry) => sum(entry.balance, currency), "number.minor"],
  ];
  return table(columns, entries, (entry) => entry.seq);
}

function topUpForm(editor) {
  let reference = newReference();
  const pay = async ({ amount, note }, element) => {
    const receipt = await editor.change("POST", "/topups", { amount, note, reference });
    reference = newReference();
    element.reset();
    toast(`${receipt.repeated ? "That top-up had arrived already" : `Topped up ${amount}`}. The balance is ${rounded(receipt.balance, editor.currency)}.`);
  };
  return form(
    "stack.padded", pay,
    field("Amount", "amount", { required: true, inputmode: "decimal", placeholder: "10.00" }),
    field("Note", "note", { placeholder: "Optional" }),
    submit("Top up"),
  );
}

function invoiceForm(path) {
  const months = recentMonths();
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
