// Looking up a price.

import { ApiError, get } from "./api.js";
import { reasons } from "./cdrs.js";
import { h, paint } from "./dom.js";
import { card, choice, empty, field, form, heading, money, muted, submit } from "./parts.js";
import { planOptions } from "./words.js";

const SERVICES = [["call", "Call"], ["sms", "SMS"], ["mms", "MMS"], ["data", "Data"]];
const QUANTITIES = {
  call: ["Length, in seconds or m:ss", "1:00"],
  sms: ["Parts", "1"],
  mms: ["Messages", "1"],
  data: ["Bytes", "1048576"],
};

export function pricePage(visit) {
  const [question, answer] = [h("div"), h("div")];
  const noAnswer = () => empty("price", "What would it cost?", "Choose a plan and type a number, as it would be dialled.");

  async function lookUp(values) {
    paint(answer, noAnswer());
    const quote = await get("quote", { ...values, quantity: wholeNumber(values.quantity) });
    const vat = `${quote.vat_included ? "including" : "excluding"} ${quote.vat_percent}% ${quote.tax_name}`;
    paint(answer, h(
      "div.stack.padded", null,
      h("div.verdict", null, h("strong", null, money(quote.amount, quote.currency)), muted(quote.number && `to ${quote.number}, `, vat)),
      reasons(quote),
    ));
  }

  function onchange({ target }) {
    if (target.name !== "service") return;
    const input = target.form.elements.quantity;
    [input.previousSibling.textContent, input.value] = QUANTITIES[target.value];
  }

  visit.watch(0, async () => {
    const { plans } = await get("plans");
    paint(question, form(
      "stack.padded", lookUp,
      choice("Plan", "plan", planOptions(plans)),
      field("Number", "number", { type: "tel", placeholder: "+31 6 1234 5678" }),
      h("div.pair", { onchange }, choice("Service", "service", SERVICES), field(QUANTITIES.call[0], "quantity", { value: QUANTITIES.call[1], required: true })),
      field("When, in the plan’s time zone; now if empty", "at", { type: "datetime-local" }),
      h("div.pair", null, field("Caller", "caller", { type: "tel", placeholder: "Optional" }), field("Roaming in", "roaming", { placeholder: "Such as DE", maxlength: 2 })),
      submit("Look up"),
    ));
  });
  paint(answer, noAnswer());
  return [heading("Price look-up", "What a plan charges, and why"), h("div.columns.even", null, card("", question), card("", answer))];
}

function wholeNumber(text) {
  if (!/^\d+(:[0-5]\d){0,2}$/.test(text.trim())) throw new ApiError("Write it like 65 or 1:05.", "quantity");
  return String(text.split(":").reduce((sum, part) => sum * 60 + Number(part), 0));
}
