// What carriers cost: the margin, calls sold at a loss, and the routes for a number.

import { get, isAdmin, navigate } from "./api.js";
import { explainCdr, midnight } from "./cdrs.js";
import { h, paint } from "./dom.js";
import { button, card, choice, empty, field, form, heading, money, muted, submit, sum, table, twoLines } from "./parts.js";
import { reconcile } from "./uploads.js";
import { count, moment, plural, recentMonths, sentence } from "./words.js";

export function carriersPage(visit) {
  const { by = "trunk", from = `${recentMonths()[0][0]}-01`, to } = visit.query;
  const period = { from: midnight(from), to: midnight(to, 1) };
  const [margin, losses, routes] = [h("div", null, empty("carriers", "Adding up…")), h("div"), h("div")];
  visit.watch(0, async () => {
    const zone = by === "day" && Intl.DateTimeFormat().resolvedOptions().timeZone;
    paint(margin, marginTable(await get("margin", { by, zone, ...period })));
    paint(losses, lossTable(await get("losses", period)));
  });
  const filters = form(
    "filters", (values) => navigate("carriers", values),
    choice("By", "by", ["trunk", "destination", "account", "day"], by),
    field("From", "from", { type: "date", value: from, required: true }),
    field("Up to and including", "to", { type: "date", value: to }),
    submit("Show"),
  );
  const question = form(
    "filters", async (values) => {
      paint(routes);
      paint(routes, routeTable(await get("routes", { ...values, number: values.number.replace(/\(0\)|[\s().-]/g, "") })));
    },
    field("Number", "number", { type: "tel", required: true, placeholder: "+44 20 7946 0123" }),
    field("Dialled by the account", "account", { placeholder: "Optional" }),
    submit("Find routes"),
  );
  return [
    heading("Carriers", "Usage alone, net of tax. Fees are under Money", isAdmin() && button("Reconcile a bill", reconcile)),
    card("Margin", [filters, margin]),
    card("Sold at a loss", losses),
    card("Routes for a number", [question, routes]),
  ];
}

function marginTable({ by, rows, totals }) {
  if (!rows.length) return empty("carriers", "No CDRs in these days");
  const name = (row) => (totals.includes(row) ? h("strong", null, row.name) : row.name || muted("none"));
  const columns = [
    [sentence(by), (row) => twoLines(name(row), row.unknown_cost_cdrs > 0 && `${count(row.unknown_cost_cdrs)} of unknown cost`), "wraps"],
    ["CDRs", (row) => count(row.cdrs), "number.minor"],
    ["Revenue", (row) => sum(row.revenue, row.currency, false), "number"],
    ["Cost", (row) => sum(row.cost, row.currency, false), "number"],
    ["Margin", (row) => sum(row.margin, row.currency), "number"],
    ["Of revenue", (row) => (row.percent === null ? muted("–") : money(`${row.percent}%`)), "number.minor"],
  ];
  return table(columns, [...rows, ...totals], (row) => `${row.name} ${row.currency} ${totals.includes(row)}`);
}

function lossTable({ losses, total }) {
  if (!total) return empty("carriers", "No call was sold below its known cost");
  const columns = [
    ["Account", ({ cdr }) => twoLines(cdr.account, moment(cdr.answer))],
    ["To", ({ cdr }) => twoLines(cdr.number, cdr.destination)],
    ["Trunk", ({ cdr }) => cdr.trunk, "minor"],
    ["Price", ({ cdr }) => (cdr.amount === null ? muted("unrated") : money(cdr.amount)), "number.minor"],
    ["Cost", ({ cdr }) => money(cdr.cost), "number.minor"],
    ["Loss", ({ cdr, loss }) => button(money(loss, cdr.cost_currency), () => explainCdr(cdr.id), "link"), "number"],
  ];
  const more = total > losses.length && h("footer.muted", null, `The ${losses.length} largest of ${count(total)} losses`);
  return [table(columns, losses, ({ cdr }) => cdr.id), more];
}

function routeTable({ routes, left_out, reference_seconds }) {
  const columns = [
    ["Trunk", (route) => twoLines(route.trunk, route.switch)],
    ["Sent as", (route) => twoLines(route.number, route.prefix && `by ${route.prefix}`)],
    [`Cost of ${plural(reference_seconds, "second")}`, (route) => (route.cost === null ? muted("unknown") : money(route.cost, route.currency)), "number"],
  ];
  return [
    routes.length ? table(columns, routes, (route) => `${route.switch} ${route.trunk}`) : empty("carriers", "No trunk has a price for it"),
    left_out.map(({ trunk, reason }) => h("footer.muted", null, sentence(`left out: ${trunk}, as ${reason}`))),
  ];
}
