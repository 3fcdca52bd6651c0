// The dialogs for an account's lines, their numbers, and add-ons.

import { barTicks, edited, listOf, override, tickedBars, when } from "./account-terms.js";
import { ApiError, at, newReference } from "./api.js";
import { h } from "./dom.js";
import { ask, button, choice, field, pair, submit, tick } from "./parts.js";

const numbers = (held = []) => field("Numbers, separated by commas", "numbers", { value: held.join(", "), placeholder: "+12125550123" });
const endpoints = (held = []) => field("Endpoints, separated by commas", "endpoints", { value: held.join(", "), placeholder: "As the switch names them" });
const units = (value) => field("Units", "units", { type: "number", min: 1, value, required: true });

export async function addLine(editor) {
  const { variants } = await editor.offer();
  const add = (values) => {
    const given = listOf(values.endpoints);
    return editor.change("POST", "/lines", { ...values, numbers: listOf(values.numbers), endpoints: given.length ? given : undefined });
  };
  ask(
    "Add a line", add,
    field("Name", "name", { required: true, placeholder: "Also its endpoint, if you give none" }),
    numbers(),
    endpoints(),
    variants.length > 0 && choice("Variant", "variant", [["", "The usual one"], ...variants]),
    field("Start; for a new account its own, else today", "start", { type: "date" }),
    submit("Add"),
  );
}

export async function editLine(editor, name) {
  const [account, offer] = await Promise.all([editor.account(), editor.offer()]);
  const line = account.lines.find((each) => each.name === name);
  const save = (values, form) =>
    editor.change("PATCH", at`/lines/${name}`, edited({ ...line, numbers_at: "" }, {
      ...values,
      numbers: listOf(values.numbers),
      endpoints: listOf(values.endpoints),
      bars: tickedBars(form),
      pay_after_bundle: Boolean(values.pay_after_bundle),
    }));
  const end = () =>
    instead(
      `End the line ${name}?`, (values) => editor.change("DELETE", at`/lines/${name}`, {}, { at: values.at, override: values.override && "true" }),
      h("p", null, "Its fees, numbers and add-ons end with it. This cannot be undone."),
      when("at"), override(), submit("End the line", "danger"),
    );
  ask(
    `Line ${name}`, save,
    numbers(line.numbers),
    pair(field("Rent of numbers changes on", "numbers_at", { type: "date" }), choice("Kind", "kind", ["fixed", "mobile"], line.kind)),
    endpoints(line.endpoints),
    barTicks(offer.bars, line.bars),
    tick("Go on at the plan’s prices when a bundle is empty", "pay_after_bundle", line.pay_after_bundle),
    pair(button("End line…", end, "danger"), submit("Save")),
  );
}

export async function addAddon(editor) {
  const [account, { addons }] = await Promise.all([editor.account(), editor.offer()]);
  if (!addons.length) throw new ApiError("This account’s plan has no add-ons.");
  const reference = newReference();
  const add = (values) =>
    editor.change("POST", "/addons", {
      ...values,
      line: addons.find((each) => each.addon === values.addon).per_account ? "" : values.line,
      units: Number(values.units),
      replace: Boolean(values.replace),
      override: Boolean(values.override),
      reference,
    });
  const named = ({ addon, label, per_account }) => [addon, `${label || addon}${per_account ? " (for the whole account)" : ""}`];
  const lines = account.lines.filter((line) => !line.end).map((line) => line.name);
  ask(
    "Add an add-on", add,
    choice("Add-on", "addon", addons.map(named)),
    lines.length > 0 && choice("For the line", "line", lines),
    pair(units(1), when("at")),
    tick("Swap it with the one of the same group", "replace"),
    override(),
    submit("Add and charge"),
  );
}

export function changeAddon(editor, { addon, line, units: held }) {
  const change = (action) => (values) =>
    editor.change("POST", `/addons/${action}`, { addon, line, at: values.at, units: Number(values.units ?? held), override: Boolean(values.override) });
  const end = () =>
    instead(
      `Cancel ${addon}?`, change("end"),
      h("p", null, "It runs on for its term of notice."), when("at"), override(), submit("Cancel the add-on", "danger"),
    );
  ask(`Add-on ${addon}`, change("resize"), pair(units(held), when("at")), override(), pair(button("Cancel add-on…", end, "danger"), submit("Save")));
}

/** Asks in place of the open dialog. */
function instead(...question) {
  document.querySelector("dialog[open]").close();
  ask(...question);
}
