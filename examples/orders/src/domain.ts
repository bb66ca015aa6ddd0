import { create } from "@bufbuild/protobuf";
import type { UserService } from "twotier/client";
import {
  type Api,
  type Client,
  checkEtag,
  DomainError,
  invalidInput,
  type Once,
  pageSizeOf,
  type RequestContext,
  readPageToken,
  toPage,
} from "twotier/server";
import type { PaymentService } from "./gen/payments/v1/payments_pb.js";
import { type Order, OrderSchema, OrderService, OrderStatus } from "./gen/shop/v1/orders_pb.js";
import { ORDER_ID, type OrderStore } from "./store.js";

export interface OrdersOptions {
  readonly store: OrderStore;
  readonly once: Once;
  readonly users: Client<typeof UserService>;
  /** Without a ledger, orders can be placed and cancelled, but not paid. */
  readonly payments: Client<typeof PaymentService> | undefined;
}

export function createOrders({
  store,
  once,
  users,
  payments,
}: OrdersOptions): Api<typeof OrderService> {
  async function find(id: string): Promise<Order> {
    const order = await store.get(id);
    if (order === undefined)
      throw new DomainError("not_found", "ORDER_NOT_FOUND", "order not found");
    return order;
  }

  async function requireUser(id: string, context: RequestContext): Promise<void> {
    await users.getUser({ id }, context).catch((error: DomainError) => {
      // Any other error, such as the user service being down, is passed on to the client.
      if (error.code !== "not_found") throw error;
      throw invalidInput({ field: "order.user_id", message: "is not a known user" });
    });
  }

  function ledger(): Client<typeof PaymentService> {
    if (payments !== undefined) return payments;
    throw new DomainError("unimplemented", "NO_LEDGER", "PAYMENT_SERVICE_URL is not set");
  }

  return {
    async createOrder(request, context) {
      const content = contentOf(request.order as Order);
      // This call stays outside the transaction, so that a slow user service holds no connection.
      await requireUser(content.userId, context);
      return once(OrderService.method.createOrder, request, context, (transaction) =>
        store.insert(transaction, content),
      );
    },

    getOrder: ({ id }) => find(id),

    async listOrders({ userId, status, pageSize, pageToken }) {
      const scope = JSON.stringify(["orders", userId, status]);
      const size = pageSizeOf(pageSize);
      const afterId = readPageToken(scope, pageToken, ORDER_ID) ?? "";
      const page = toPage(
        await store.list(userId, status, afterId, size + 1),
        size,
        scope,
        ({ id }) => id,
      );
      return { orders: page.rows, nextPageToken: page.nextPageToken };
    },

    async payOrder({ id }, context) {
      const order = await find(id);
      if (order.status === OrderStatus.CANCELLED) throw alreadyCancelled();
      if (order.status === OrderStatus.PAID) return order;
      // The order's id is the idempotency key, so a retry or a race records one payment.
      const payment = await ledger().recordPayment(
        { orderId: id, amountCents: order.totalCents, currency: order.currency, requestId: id },
        context,
      );
      const now = (await store.move(order, OrderStatus.PAID, payment.id)) ?? (await find(id));
      if (now.status === OrderStatus.PAID) return now;
      await ledger().refundPayment({ id: payment.id }, context);
      throw alreadyCancelled();
    },

    async cancelOrder({ id, etag }, context) {
      const order = await find(id);
      checkEtag(etag, order.etag);
      if (order.status === OrderStatus.CANCELLED) throw alreadyCancelled();
      // The refund comes first: it can be repeated, and a cancelled order cannot be cancelled again.
      if (order.paymentId !== "") await ledger().refundPayment({ id: order.paymentId }, context);
      const cancelled = await store.move(order, OrderStatus.CANCELLED, order.paymentId);
      if (cancelled !== undefined) return cancelled;
      if ((await find(id)).status === OrderStatus.CANCELLED) throw alreadyCancelled();
      throw new DomainError("aborted", "ORDER_CHANGED", "the order has changed");
    },
  };
}

/** The part of an order that a client chooses, with its total. The proto's rules have checked it. */
function contentOf({ userId, items, currency, labels, deliverAfter }: Order): Order {
  // Money is a bigint from the wire to the table, so no cent is ever rounded.
  const totalCents = items.reduce(
    (sum, one) => sum + BigInt(one.quantity) * one.unitPriceCents,
    0n,
  );
  if (totalCents >= 2n ** 63n)
    throw invalidInput({ field: "order.items", message: "add up to more than an int64 holds" });
  return create(OrderSchema, { userId, items, currency, labels, deliverAfter, totalCents });
}

function alreadyCancelled(): DomainError {
  return new DomainError(
    "failed_precondition",
    "ALREADY_CANCELLED",
    "the order is already cancelled",
  );
}
