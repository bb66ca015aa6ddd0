import { create } from "@bufbuild/protobuf";
import { type FieldProblem, invalidInput } from "twotier/server";
import { type Order, OrderSchema } from "./gen/shop/v1/orders_pb.js";

const INT64_MAX = 2n ** 63n - 1n;
const YEAR_1 = -62_135_596_800n;
const YEAR_10000 = 253_402_300_800n;

export const SHORT_TEXT: RegExp = /^\P{Cc}{0,200}$/u;

/** The part of an order that a client chooses, checked, with its total. */
export function contentOf(given: Order = create(OrderSchema)): Order {
  const { userId, items, currency, labels, deliverAfter } = given;
  const problems: FieldProblem[] = [];
  const check = (holds: boolean, field: string, message: string): void => {
    if (!holds) problems.push({ field, message });
  };

  check(userId !== "", "user_id", "is required");
  check(/^[A-Z]{3}$/.test(currency), "currency", "takes a code such as EUR");
  check(items.length >= 1 && items.length <= 100, "items", "takes 1 to 100 lines");
  for (const [index, { sku, quantity, unitPriceCents }] of items.slice(0, 100).entries()) {
    check(sku !== "" && SHORT_TEXT.test(sku), `items[${index}].sku`, "takes 1 to 200 characters");
    check(quantity >= 1, `items[${index}].quantity`, "must be at least 1");
    check(unitPriceCents >= 0n, `items[${index}].unit_price_cents`, "must not be negative");
  }
  const texts = Object.entries(labels).flat();
  const areShort = texts.length <= 40 && texts.every((text) => SHORT_TEXT.test(text));
  check(areShort, "labels", "takes up to 20 keys and values, of up to 200 characters");
  const { seconds = 0n, nanos = 0 } = deliverAfter ?? {};
  const isTime = seconds >= YEAR_1 && seconds < YEAR_10000 && nanos >= 0 && nanos < 1e9;
  check(isTime, "deliver_after", "is not a time");

  // Money is a bigint from the wire to the table, so no cent is ever rounded.
  const totalCents = items.reduce(
    (sum, one) => sum + BigInt(one.quantity) * one.unitPriceCents,
    0n,
  );
  check(totalCents <= INT64_MAX, "items", "add up to more than an int64 holds");
  if (problems.length > 0) throw invalidInput(...problems);
  return create(OrderSchema, { userId, items, currency, labels, deliverAfter, totalCents });
}
