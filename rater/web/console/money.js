// A month's invoices, closing and mailing them, who owes what, and booking payments.

import { apiUrl, at, get, isAdmin, navigate, newReference, send } from "./api.js";
import { h, paint } from "./dom.js";
import {
  accountLink, ask, badge, button, card, choice, dialog, empty, field, heading, muted, narrow, submit, sum, table, tick, tile, toast,
  twoLines, warnings,
} from "./parts.js";
import { monthName, plural, recentMonths, rounded, sentence } from "./words.js";

const TONES = { paid: "good", overdue: "bad", sent: "good", failed: "bad", unconfirmed: "bad", "no address": "warn" };
const AGES = [["Not yet due", "not_yet_due"], ["1–30 days", "days_1_to_30"], ["31–60", "days_31_to_60"], ["61–90", "days_61_to_90"], ["Older", "older"]];

export function moneyPage(visit) {
  const months = recentMonths();
  const month = visit.query.month ?? months[1][0];
  if (!months.some(([each]) => each === month)) months.push([month, monthName(month)]);
  const [tiles, invoices, debtors] = [h("div.tiles"), h("div", null, empty("money", "Working out the invoices…")), h("div")];
  const reload = visit.watch(0, async () => {
    const found = await get(at`months/${month}`);
    paint(tiles, earningsTiles(found));
    paint(invoices, failures(found), invoiceTable(found.invoices));
    paint(debtors, debtorTable((await get("owed")).accounts, reload));
  });
  const onchange = (event) => {
    navigate("money", { month: event.target.value });
    document.querySelector("select").focus();
  };
  return [
    heading("Money", "Revenue is net of tax; invoices include it", h("div", { onchange }, choice("Month", "month", months, month))),
    tiles,
    card(
      "Invoices", invoices,
      isAdmin() && [button("Mail invoices", () => mailMonth(month)), button("Close month", () => closeMonth(month, reload), "primary")],
    ),
    card("Who owes what", debtors),
  ];
}

export function earningsTiles({ earnings, failures: failed }) {
  return earnings.map(({ currency, revenue, fees, cost, margin, unknown_cost_cdrs: unknown }) => [
    tile("Revenue", sum(revenue, currency), failed.length ? `without ${plural(failed.length, "account")} that cannot be billed` : "fees and usage"),
    tile("Of which fees", sum(fees, currency), "lines, numbers and add-ons"),
    tile("Carriers’ cost", sum(cost, currency), unknown ? `unknown for ${plural(unknown, "CDR")}` : "of the month’s CDRs"),
    tile("Margin", sum(margin, currency), cost === null ? "no CDR has a known cost" : "revenue less known cost"),
  ]);
}

const failures = (found) => warnings(found.failures.map(({ account, error }) => `Account ${account}: ${error}`));

function state(invoice) {
  const text = invoice.credits ? "credit note" : invoice.number ? invoice.state ?? "closed" : "draft";
  return h("div.badges", null, badge(text === "open" ? "unpaid" : text, text === "open" ? "warn" : TONES[text]), invoice.unrated > 0 && badge(`${invoice.unrated} unrated`, "bad"));
}

function invoiceTable(invoices) {
  if (!invoices.length) return empty("money", "Nothing to bill in this month");
  const pdf = ({ account, month, credits, number }) =>
    h("a", { href: apiUrl(at`accounts/${account}/invoices/${month}`, { format: "pdf", number: credits && number }) }, "PDF");
  const columns = [
    ["Account", (invoice) => twoLines(accountLink(invoice.account), invoice.number)],
    ["State", state, "wraps"],
    ["Pay by", (invoice) => invoice.pay_by ?? muted("–"), "minor"],
    ["Total", (invoice) => sum(invoice.total, invoice.currency), "number"],
    ["Due", (invoice) => sum(invoice.number && invoice.due, invoice.currency), "number.minor"],
    ["", pdf, "number"],
  ];
  return table(columns, invoices, (invoice) => `${invoice.account} ${invoice.number}`);
}

function debtorTable(debtors, reload) {
  if (!debtors.length) return empty("money", "Nobody owes anything", "Unpaid closed invoices show here, by their days past due.");
  const late = (debtor) => Math.max(...debtor.invoices.map((invoice) => invoice.days_overdue));
  const columns = [
    ["Account", (debtor) => [accountLink(debtor.account), late(debtor) > 0 && narrow(`${plural(late(debtor), "day")} late`)]],
    ...AGES.map(([title, age]) => [title, (debtor) => sum(Number(debtor[age]) ? debtor[age] : null, debtor.currency, false), "number.minor"]),
    ["Owed", (debtor) => sum(debtor.owed, debtor.currency), "number"],
    isAdmin() && ["", (debtor) => button("Book payment", () => bookPayment(debtor, reload), "", debtor.owed), "number"],
  ];
  return table(columns.filter(Boolean), debtors, (debtor) => debtor.account);
}

function bookPayment({ account, owed, currency, invoices }, reload) {
  const own = newReference();
  const book = async (values) => {
    const receipt = await send("POST", at`accounts/${account}/topups`, { ...values, reference: values.reference.trim() || own });
    toast(receipt.repeated ? "That payment was booked already." : `Booked ${values.amount} ${currency}.`);
    reload();
  };
  ask(
    `Payment from ${account}`, book,
    field(`Amount in ${currency}`, "amount", { required: true, inputmode: "decimal", value: rounded(owed, currency).replaceAll(",", "") }),
    choice("For", "invoice", [["", "The oldest invoices"], ...invoices.map(({ number, due }) => [number, `${number}: ${rounded(due, currency)} due`])]),
    field("The bank’s reference", "reference", { placeholder: "Optional; it is booked only once" }),
    submit("Book"),
  );
}

function closeMonth(month, reload) {
  const path = at`months/${month}/close`;
  const preview = async (values) => {
    const how = { early: Boolean(values.early), first: Boolean(values.first) };
    const trial = await send("POST", path, { ...how, dry_run: true });
    if (!trial.invoices.length) return dialog("Nothing can be closed", failures(trial) || h("p", null, "This month has no open invoice."));
    const close = async () => {
      const done = await send("POST", path, how);
      const words = `Closed ${plural(done.invoices.length, "invoice")}`;
      if (done.failures.length) dialog(words, h("p", null, "These stay open:"), failures(done));
      else toast(`${words}.`);
      reload();
    };
    const columns = [["Account", (each) => each.account], ["", state], ["Total", (each) => sum(each.total, each.currency), "number"]];
    ask(
      `Close ${plural(trial.invoices.length, "invoice")}?`, close,
      h("p", null, "They get their numbers and are frozen. This cannot be undone: only a credit note corrects one."),
      failures(trial), warnings(trial.warnings), table(columns, trial.invoices, (each) => each.account),
      submit("Close for good", "danger"),
    );
  };
  ask(
    `Close ${monthName(month)}`, preview,
    tick("Earlier months were billed elsewhere", "first"),
    tick("Close it although it is not over", "early"),
    submit("Show what closes"),
  );
}

async function mailMonth(month) {
  const path = at`months/${month}/mail`;
  const report = (mails) => [
    warnings([...new Set(mails.flatMap((mail) => mail.warnings))]),
    table([
      ["Account", (mail) => twoLines(mail.account, mail.number)],
      ["Mail", (mail) => twoLines(badge(mail.outcome, TONES[mail.outcome]), mail.outcome === "failed" ? sentence(mail.detail) : mail.detail), "wraps"],
    ], mails, (mail) => mail.number),
  ];
  const { mails } = await send("POST", path, { dry_run: true });
  const due = mails.filter((mail) => mail.outcome === "would send").length;
  if (!due) return dialog("Nothing to mail", mails.length ? report(mails) : h("p", null, "Close the month first: a draft is not mailed."));
  const mail = async () => dialog("What was mailed", report((await send("POST", path)).mails));
  ask(`Mail ${plural(due, "invoice")}?`, mail, h("p", null, "A mail cannot be taken back."), report(mails), submit("Mail now"));
}
