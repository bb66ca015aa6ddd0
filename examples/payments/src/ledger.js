import { randomUUID } from "node:crypto";
import { EventEmitter } from "node:events";
import { status } from "@grpc/grpc-js";

/** grpc-js sends an error's `code` and `details` as the call's status. */
const refusal = (code, details) => Object.assign(new Error(details), { code, details });

/** Records of payments. They are kept in memory, so run one replica, and expect them to go with it. */
export function createLedger() {
  const byId = new Map();
  const byRequestId = new Map();
  const changes = new EventEmitter();

  function get({ id }) {
    if (!byId.has(id)) throw refusal(status.NOT_FOUND, "no such payment");
    return byId.get(id);
  }

  function record({ order_id, amount_cents, currency, request_id }) {
    if (order_id === "") throw refusal(status.INVALID_ARGUMENT, "order_id is required");
    if (BigInt(amount_cents) <= 0n)
      throw refusal(status.INVALID_ARGUMENT, "amount_cents must be above 0");
    if (!/^[A-Z]{3}$/.test(currency))
      throw refusal(status.INVALID_ARGUMENT, "currency takes a code such as EUR");

    const content = { order_id, amount_cents, currency };
    const earlier = byRequestId.get(request_id);
    if (earlier !== undefined) {
      if (Object.keys(content).every((name) => earlier[name] === content[name])) return earlier;
      throw refusal(status.ALREADY_EXISTS, "this request_id was used for another payment");
    }
    const now = Date.now();
    const payment = {
      ...content,
      id: `pay_${randomUUID()}`,
      state: "PAYMENT_STATE_RECORDED",
      create_time: { seconds: Math.floor(now / 1000), nanos: (now % 1000) * 1e6 },
    };
    byId.set(payment.id, payment);
    if (request_id !== "") byRequestId.set(request_id, payment);
    changes.emit("change", payment);
    return payment;
  }

  function list({ order_id }) {
    if (order_id === "") throw refusal(status.INVALID_ARGUMENT, "order_id is required");
    return { payments: [...byId.values()].filter((payment) => payment.order_id === order_id) };
  }

  function refund(request) {
    const payment = get(request);
    if (payment.state !== "PAYMENT_STATE_REFUNDED") {
      payment.state = "PAYMENT_STATE_REFUNDED";
      changes.emit("change", payment);
    }
    return payment;
  }

  return { get, record, list, refund, changes };
}
