// A customer's calls, invoices and prices.

import { ApiError, apiUrl, at, get } from "../console/api.js";
import { h, paint } from "../console/dom.js";
import {
  badge, choice, empty, facts, field, form, money, muted, narrow, submit, table, twoLines,
} from "../console/parts.js";
import { moment, quantity, sentence } from "../console/words.js";

const PAGE_SIZE = 25;
const TONES = { paid: "good", overdue: "bad" };

const complain = (place) => (error) => {
  if (!(error instanceof ApiError)) throw error;
  paint(place, h("p.complaint.padded", { role: "alert" }, sentence(error.message)));
};

export function callList() {
  const [list, trouble] = [h("div"), h("div")];
  const more = h("button", { onclick: () => loading || load() }, "Show older calls");
  const footer = h("footer", { hidden: true }, more);
  const calls = [];
  let cursor, loading = false;

  const note = (call) =>
    [call.direction === "in" ? "incoming" : call.destination, call.roaming && `roaming in ${call.roaming}`].filter(Boolean).join(", ");
  const price = (call) =>
    twoLines(call.amount === null ? muted("no price yet") : money(call.amount, call.currency), call.bundles.join(", "));
  const columns = [
    ["When", (call) => [moment(call.answer), narrow(quantity(call.service, call.quantity))]],
    ["Line", (call) => call.line, "minor"],
    ["Number", (call) => twoLines(call.number || call.service, note(call))],
    ["Use", (call) => quantity(call.service, call.quantity), "number.minor"],
    ["Amount", price, "number"],
  ];

  function load() {
    loading = true;
    get("my/calls", { limit: PAGE_SIZE, cursor }).then((page) => {
      calls.push(...page.calls);
      cursor = page.cursor;
      footer.hidden = !cursor;
      paint(trouble);
      paint(list, calls.length ? table(columns, calls, () => null) : empty("calls", "No calls yet"));
    }, complain(trouble)).finally(() => (loading = false));
  }

  load();
  return [list, trouble, footer];
}

export function invoiceList() {
  const list = h("div");
  const link = ({ month, number }, format, text, attributes) => h(
    "a",
    { href: apiUrl(at`my/invoices/${month}`, { number, format }), "aria-label": `${text} ${number}`, ...attributes },
    text,
  );
  const state = ({ credits, state }) => (credits ? badge("credit note") : state && badge(state, TONES[state]));
  const columns = [
    ["Invoice", (invoice) => twoLines(invoice.number, invoice.month)],
    ["Pay by", (invoice) => invoice.pay_by, "minor"],
    ["State", state],
    ["Total", (invoice) => money(invoice.total, invoice.currency), "number"],
    ["Due", (invoice) => money(invoice.due, invoice.currency), "number.minor"],
    ["Document", (invoice) => [link(invoice, "pdf", "PDF"), link(invoice, "html", "View", { target: "_blank" })], "number"],
  ];
  get("my/invoices").then(
    ({ invoices }) => paint(list, invoices.length ? table(columns, invoices, ({ number }) => number) : empty("cdrs", "No invoices yet")),
    complain(list),
  );
  return list;
}

export function priceForm(lines) {
  const answer = h("div.stack", { role: "status" });
  const current = lines.filter(({ end }) => !end || new Date(end) > Date.now());

  async function lookUp({ number, minutes, line }) {
    paint(answer);
    const caller = current.find(({ name }) => name === line)?.numbers[0];
    const quote = await get("my/quote", { number, line, caller, quantity: String(minutes * 60) });
    const tax = `${quote.vat_included ? "including" : "excluding"} ${quote.vat_percent}% ${quote.tax_name}`;
    paint(
      answer,
      h("div.verdict", null, h("strong", null, money(quote.amount, quote.currency)), muted(Number(quote.vat_percent) > 0 && tax)),
      facts([
        ["Number", quote.number], ["Destination", quote.destination], ["Time band", quote.band],
        ["Price", quote.price], ["Service price", quote.service_price], ["Bundle", quote.bundle],
      ]),
    );
  }

  return form(
    "stack.padded", lookUp,
    current.length > 0 && choice("From line", "line", current.map(({ name }) => name)),
    h(
      "div.pair", null,
      field("Number", "number", { type: "tel", required: true }),
      field("Minutes", "minutes", { type: "number", min: 1, max: 1440, value: 1, required: true }),
    ),
    submit("Look up"),
    answer,
  );
}
