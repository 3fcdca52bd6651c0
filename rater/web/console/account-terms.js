// The dialogs that change an account's terms, and close it.

import { get } from "./api.js";
import { h } from "./dom.js";
import { ask, choice, facts, field, pair, submit, tick } from "./parts.js";
import { date, planOptions } from "./words.js";

export const listOf = (text) => text.split(/[,;\n]/).map((each) => each.trim()).filter(Boolean);
export const override = () => tick("Set the price list’s minimum terms aside", "override");
export const when = (name) => field("From; now if empty", name, { type: "date" });

/** Only what was edited is sent, so that another operator's change to the rest stays. */
export function edited(old, values) {
  return Object.fromEntries(Object.entries(values).filter(([name, value]) => JSON.stringify(value) !== JSON.stringify(old[name])));
}

export function barTicks(offered, held) {
  const one = (bar) => tick(bar === "all" ? "all outgoing" : bar, "bars", held.includes(bar), bar);
  return h("fieldset.ticks", null, h("legend", null, "Barred"), [...new Set([...offered, ...held])].map(one));
}

export const tickedBars = (form) => new FormData(form).getAll("bars").sort();

export async function editDetails(editor) {
  const account = await editor.account();
  const text = (label, name, more) => field(label, name, { value: account[name], ...more });
  const save = (values) =>
    editor.change("PATCH", "", edited(account, { ...values, discount: values.discount || "0", taxes: listOf(values.taxes) }));
  ask(
    "Details for invoices", save,
    pair(text("Legal name", "legal_name"), text("E-mail", "email", { type: "email" })),
    h("label.field", null, h("span", null, "Address"), h("textarea", { name: "address", rows: 3 }, account.address)),
    pair(text("Country", "country", { placeholder: "Such as US", maxlength: 2 }), text("Tax number", "vat_number")),
    text("Discount, in percent", "discount", { inputmode: "decimal" }),
    text("Taxes; the plan’s if empty", "taxes", { value: account.taxes.join(", "), placeholder: "exempt, reverse-charge, or like GST=5" }),
    submit("Save"),
  );
}

export async function editLimits(editor) {
  const account = await editor.account();
  const limit = (label, name, more) => field(label, name, { value: account[name], placeholder: "None", inputmode: "decimal", ...more });
  const save = ({ payment, credit_limit, low_balance, max_calls }) =>
    editor.change("PATCH", "", edited(account, {
      prepaid: payment === "prepaid",
      credit_limit: credit_limit.trim() || null,
      low_balance: low_balance.trim() || null,
      max_calls: max_calls ? Number(max_calls) : null,
    }));
  ask(
    "Limits", save,
    pair(choice("Payment", "payment", ["postpaid", "prepaid"], account.prepaid ? "prepaid" : "postpaid"), limit("Credit limit", "credit_limit")),
    pair(limit("Low balance alert at", "low_balance"), limit("Calls at once", "max_calls", { type: "number", min: 1 })),
    submit("Save"),
  );
}

export async function editBars(editor) {
  const [account, offer] = await Promise.all([editor.account(), editor.offer()]);
  const save = (_, form) => editor.change("PATCH", "", { bars: tickedBars(form) });
  ask("Bars", save, h("p", null, "They hold for every line. Emergency calls always pass."), barTicks(offer.bars, account.bars), submit("Save"));
}

export async function addCap(editor) {
  const { tags } = await editor.offer();
  const save = async (cap) =>
    editor.change("PATCH", "", { caps: [...(await editor.account()).own_caps, { ...cap, per_line: Boolean(cap.per_line) }] });
  ask(
    "Add a cap on spending", save,
    pair(field("At most", "amount", { required: true, inputmode: "decimal" }), choice("Each", "period", ["month", "day"])),
    choice("On", "tag", [["", "All usage"], ...tags]),
    tick("For each line apart", "per_line"),
    submit("Add"),
  );
}

export function removeCap(editor, cap) {
  const others = async () => (await editor.account()).own_caps.filter((each) => JSON.stringify(each) !== JSON.stringify(cap));
  const remove = async () => editor.change("PATCH", "", { caps: await others() });
  ask("Remove this cap?", remove, h("p", null, `It limits ${cap.tag || "all usage"} to ${cap.amount} a ${cap.period}.`), submit("Remove", "danger"));
}

export async function changePlan(editor) {
  const [account, { plans }] = await Promise.all([editor.account(), get("plans")]);
  const own = plans.find((plan) => plan === account.plan) ?? plans.find((plan) => account.plan.endsWith(`/${plan}`));
  const save = (values) => editor.change("POST", "/plan", { ...values, override: Boolean(values.override) });
  ask("Change the plan", save, choice("New plan", "plan", planOptions(plans), own), when("start"), override(), submit("Change"));
}

export function closeAccount(editor) {
  const preview = async (values) => {
    const how = { at: values.at, override: Boolean(values.override) };
    const { end, lines, addons } = await editor.change("POST", "/close", { ...how, dry_run: true });
    ask(
      `Close ${editor.name} for good?`, () => editor.change("POST", "/close", how),
      h("p", null, "Its fees end, and its calls are refused. This cannot be undone."),
      facts([["Ends on", date(end)], ["Lines", lines.join(", ")], ["Add-ons", addons.join(", ")]]),
      submit("Close for good", "danger"),
    );
  };
  ask(`Close ${editor.name}`, preview, when("at"), override(), submit("Show what ends"));
}
