// Searching CDRs, and why each costs what it does.

import { apiUrl, at, get, isAdmin, navigate, send } from "./api.js";
import { h, paint } from "./dom.js";
import {
  ask, badge, button, card, choice, dialog, empty, facts, field, form, heading, money, muted, narrow, submit, table, toast, twoLines, warnings,
} from "./parts.js";
import { exactTime, moment, planName, plural, quantity, rounded, sentence } from "./words.js";

const COLUMNS = [
  ["Answered", (cdr) => moment(cdr.answer), "minor"],
  ["Account", (cdr) => [h("bdi", null, cdr.account || muted("none")), h("small.minor", null, cdr.caller || cdr.line), narrow(moment(cdr.answer))]],
  ["To", (cdr) => twoLines(cdr.number, cdr.destination)],
  ["", (cdr) => h("div.badges", null, marks(cdr)), "minor"],
  ["Used", (cdr) => quantity(cdr.service, cdr.quantity), "number.minor"],
  ["Price", (cdr) => [priceButton(cdr), narrow(quantity(cdr.service, cdr.quantity))], "number"],
];

export function cdrsPage(visit) {
  const { account, number, status, from, to } = visit.query;
  const list = h("div");
  const found = [];
  const wanted = { account, number, status, from: midnight(from), to: midnight(to, 1) };
  let cursor = "";

  const loadMore = visit.watch(0, async () => {
    if (cursor === null) return;
    const page = await get("cdrs", { ...wanted, limit: 50, cursor });
    found.push(...page.cdrs);
    cursor = page.cursor;
    paint(
      list,
      found.length ? table(COLUMNS, found, (cdr) => cdr.id, (cdr) => explainCdr(cdr.id)) : nothing(visit.query),
      cursor && h("footer", null, h("button", { onclick: () => loadMore() }, "Show older")),
    );
  });
  const filters = form(
    "filters", search,
    field("Account", "account", { value: account, placeholder: "Any" }),
    field("Number", "number", { value: number, placeholder: "Whole, or like +3120", type: "tel" }),
    field("From", "from", { value: from, type: "date" }),
    field("Up to and including", "to", { value: to, type: "date" }),
    choice("Status", "status", [["", "Any"], "rated", "unrated"], status),
    submit("Search"),
  );
  return [
    heading(
      "CDRs", "Choose one to see how its price came about",
      h("a.button", { href: apiUrl("exports/cdrs", wanted) }, "Export CSV"),
      isAdmin() && status !== "rated" && button("Re-rate unrated", () => rerate(wanted, visit.query)),
    ),
    card("", [filters, list]),
  ];
}

async function rerate(wanted, query) {
  const given = Object.fromEntries(Object.entries(wanted).filter(([, value]) => value));
  const trial = await send("POST", "cdrs/rerate", { ...given, dry_run: true });
  const left = warnings(Object.entries(trial.left).map(([reason, cdrs]) => `${plural(cdrs, "CDR")} left unrated: ${reason}`));
  if (!trial.rated) return dialog("Nothing to charge", left || h("p", null, "This search finds no unrated CDR."));
  const charge = async () => {
    const done = await send("POST", "cdrs/rerate", given);
    navigate("cdrs", query);
    toast(`Charged ${plural(done.rated, "CDR")}.`);
  };
  const amounts = Object.entries(trial.amounts).map(([currency, amount]) => `${rounded(amount, currency)} ${currency}`);
  const words = `This charges ${plural(trial.rated, "CDR")} of this search, for ${amounts.join(" and ")}. It cannot be undone.`;
  ask("Charge the unrated CDRs?", charge, h("p", null, words), left, submit("Charge now"));
}

function search(values) {
  navigate("cdrs", { ...values, account: values.account.trim(), number: values.number.trim() });
}

/** In the browser's zone, as the times in the table are. */
export function midnight(date, daysLater = 0) {
  if (!date) return "";
  const start = new Date(`${date}T00:00`);
  if (Number.isNaN(start.getTime())) return date; // the API says what is wrong with it
  start.setDate(start.getDate() + daysLater);
  return start.toISOString();
}

function nothing(query) {
  if (Object.values(query).some(Boolean)) {
    return empty("cdrs", "No CDR matches", "An account needs its whole name. Give a number’s first few digits with their country code, like +3120.");
  }
  return empty("cdrs", "No CDRs yet", "Each answered call gives one when it ends.");
}

function price(cdr) {
  return cdr.amount === null ? badge("unrated", "bad") : money(cdr.amount, cdr.currency);
}

function priceButton(cdr) {
  return h("button.link", { title: "Explain this price", onclick: () => explainCdr(cdr.id) }, price(cdr));
}

function marks(cdr) {
  return [
    cdr.service !== "call" && badge(cdr.service),
    cdr.bundle && badge("bundle", "good"),
    cdr.cut && badge("cut", "bad"),
    cdr.estimated && badge("estimated", "warn"),
    cdr.revision > 0 && badge("corrected", "warn"),
  ];
}

export async function explainCdr(id) {
  let details;
  try {
    details = await get(at`cdrs/${id}`);
  } catch (error) {
    return toast(sentence(error.message));
  }
  const { cdr, earlier } = details;
  document.querySelector("dialog")?.close();
  dialog(
    `${cdr.service === "call" ? "Call" : cdr.service === "data" ? "Data" : "Message"}${cdr.number && ` to ${cdr.number}`}`,
    h("div.verdict", null, h("strong", null, price(cdr)), h("div.badges", null, marks(cdr))),
    cdr.reason
      ? h("p", null, sentence(cdr.reason).replace(/\.?$/, ". "), "Once that is mended, “Re-rate unrated” charges it.")
      : reasons({ ...cdr, ...details }),
    facts([
      ["Account", cdr.account],
      ["Line", cdr.line],
      ["Caller", cdr.caller],
      ["Answered", exactTime(cdr.answer)],
      ["Ended", exactTime(cdr.end) + (cdr.estimated ? " (estimated)" : "")],
      ["Who pays", cdr.payer_reason],
      ["Cut", cdr.cut],
      ["Route", [cdr.switch, cdr.trunk].filter(Boolean).join(" → ")],
      ["Carrier’s cost", cdr.cost && money(cdr.cost, cdr.cost_currency)],
      ["Was before", earlier.map((old) => old.amount ?? "unrated").join(", then ")],
      ["CDR", h("code", null, cdr.id)],
    ]),
  );
}

/** The reasons for a price, of a CDR or a quote. */
export function reasons(priced) {
  const [used, billed] = [priced.quantity, priced.billed].map((number) => quantity(priced.service, number));
  return facts([
    ["Destination", `${priced.destination} (${priced.class})`],
    ["Rule", priced.rule],
    ["Prefix", priced.prefix],
    ["Roaming in", priced.roaming],
    ["Time band", priced.band],
    ["Price", priced.price],
    ["Service’s price", priced.service_price],
    ["Increments", priced.increment],
    ["Billed", `${billed}, for ${used} used`],
    ["Bundle", priced.bundle],
    ["Rounding", priced.rounding],
    ["Tariff", `${planName(priced.plan)}, version ${priced.tariff_version}`],
  ]);
}
