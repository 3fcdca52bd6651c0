// The log of who changed what.

import { get, navigate } from "./api.js";
import { midnight } from "./cdrs.js";
import { h, paint } from "./dom.js";
import { accountLink, button, card, empty, field, form, heading, narrow, submit, table, twoLines } from "./parts.js";
import { moment, withoutFolders } from "./words.js";

const COLUMNS = [
  ["When", (change) => twoLines(moment(change.at), change.actor)],
  ["Account", (change) => change.account && accountLink(change.account), "minor"],
  ["What", (change) => [`${change.action} ${withoutFolders(change.subject)}`, narrow(change.account), differences(change)], "wraps.wide"],
];

export function changesPage(visit) {
  const { account, actor, containing, from, to } = visit.query;
  const list = h("div");
  const found = [];
  let cursor = "";
  const loadMore = visit.watch(0, async () => {
    if (cursor === null) return;
    const page = await get("history", { account, actor, containing, from: midnight(from), to: midnight(to, 1), cursor });
    found.push(...page.changes);
    cursor = page.cursor;
    paint(
      list,
      found.length ? table(COLUMNS, found, (change) => change.id) : empty("changes", "No changes found"),
      cursor && h("footer", null, button("Show older", loadMore)),
    );
  });
  const filters = form(
    "filters", (values) => navigate("changes", values),
    field("Account", "account", { value: account, placeholder: "Any" }),
    field("By", "actor", { value: actor, placeholder: "Anyone" }),
    field("Containing", "containing", { value: containing }),
    field("From", "from", { value: from, type: "date" }),
    field("Up to and including", "to", { value: to, type: "date" }),
    submit("Search"),
  );
  return [heading("Changes", "Who changed what, newest first"), card("", [filters, list])];
}

function differences({ before, after }) {
  const line = (name) => `${name}: ${name in before ? `${before[name]} → ` : ""}${after[name] ?? "none"}`;
  return Object.keys({ ...before, ...after }).map((name) => h("small", null, withoutFolders(line(name))));
}
