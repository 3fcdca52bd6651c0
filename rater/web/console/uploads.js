// Uploading spreadsheets: accounts with a preview, and a carrier's bill.

import { get, upload } from "./api.js";
import { h } from "./dom.js";
import { ask, choice, dialog, field, pair, submit, sum, table, tick, toast, twoLines, warnings } from "./parts.js";
import { count, date, planOptions, plural } from "./words.js";

export const fileField = () => field("File: CSV or a workbook, up to 32 MB", "file", { type: "file", required: true });

export function readingFields(...more) {
  return h(
    "details", null,
    h("summary", null, "If the file does not say"),
    h(
      "div.stack", null, more,
      pair(
        choice("Decimal mark", "decimal", [["", "Find it"], [".", "Point"], [",", "Comma"]]),
        choice("Order of dates", "date_order", [["", "Find it"], ["dmy", "Day first"], ["mdy", "Month first"], ["ymd", "Year first"]]),
      ),
      pair(field("Worksheet", "sheet"), field("Encoding", "encoding", { placeholder: "Such as cp1252" })),
    ),
  );
}

export async function importAccounts(reload) {
  const { plans } = await get("plans");
  const preview = async ({ file, ...values }) => {
    const how = { ...values, update: Boolean(values.update) };
    const trial = await upload("imports/accounts", file, { ...how, dry_run: true });
    if (trial.total_problems) return refused(trial);
    if (!trial.changed_rows) return dialog("This file changes nothing", rowTable(trial));
    const store = async () => {
      const done = await upload("imports/accounts", file, how);
      if (!done.stored) return refused(done);
      toast(`Imported ${plural(done.changed_rows, "row")}.`);
      reload();
    };
    const unlimited = trial.without_limit ? [`New accounts that are not prepaid and have no credit limit: ${count(trial.without_limit)}.`] : [];
    ask(
      `Import ${plural(trial.changed_rows, "row")}?`, store,
      h("p", null, `This adds ${plural(trial.new_accounts, "account")}. An account can be closed later, but not removed.`),
      warnings([...unlimited, ...trial.notes]), rowTable(trial), submit("Import now"),
    );
  };
  ask(
    "Import accounts", preview,
    h("p.muted", null, "One row for each line, with titles such as account, plan, prepaid, credit_limit, email, line, number and addons."),
    fileField(),
    choice("Plan, for rows that name none", "plan", [["", "None"], ...planOptions(plans)]),
    tick("Also change the terms of existing accounts and lines", "update"),
    readingFields(),
    submit("Preview"),
  );
}

function refused({ total_problems, problems }) {
  dialog(`Nothing is imported, because of ${plural(total_problems, "faulty row")}`, warnings(problems));
}

function rowTable({ rows, total_rows }) {
  const columns = [
    ["Row", (row) => row.row, "number"],
    ["Account", (row) => twoLines(row.account, row.line)],
    ["Change", (row) => twoLines(row.changes.join(", ") || "none", row.kept.length > 0 && `kept as stored: ${row.kept.join(", ")}`), "wraps"],
  ];
  return [table(columns, rows, (row) => row.row), total_rows > rows.length && h("p.muted", null, `and ${count(total_rows - rows.length)} more`)];
}

export function reconcile() {
  const check = async ({ file, ...values }) => {
    const { found, warnings: texts, differences } = await upload("reconciliations", file, values);
    const amount = (name) => (group) => sum(group[name], found.currency, name === "at_stake");
    const columns = [
      ["Calls", (group) => group.group],
      ["", (group) => count(group.calls), "number"],
      ["Theirs", amount("their_price"), "number.minor"],
      ["Expected", amount("our_price"), "number.minor"],
      ["At stake", amount("at_stake"), "number"],
    ];
    const href = URL.createObjectURL(new Blob([differences], { type: "text/csv" }));
    dialog(
      `The bill of ${found.trunk}`,
      h("p", null, `From ${date(found.from)} to ${date(found.to)}. At stake is what they charge less what we expect.`),
      warnings(texts),
      table(columns, found.groups, (group) => group.group),
      h("a.button", { href, download: "differences.csv" }, "Download the calls that differ"),
    ).addEventListener("close", () => URL.revokeObjectURL(href));
  };
  ask(
    "Reconcile a carrier’s bill", check,
    fileField(),
    field("Trunk", "trunk", { required: true }),
    readingFields(field("Time zone", "timezone", { placeholder: "Such as America/New_York" })),
    submit("Check"),
  );
}
