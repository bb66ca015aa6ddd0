import { hash } from "node:crypto";
import { equals } from "@bufbuild/protobuf";
import type { UserService } from "twotier/client";
import {
  type Api,
  type Client,
  DomainError,
  invalidInput,
  pageSizeOf,
  type RequestContext,
  readPageToken,
  toPage,
} from "twotier/server";
import { contentOf, SHORT_TEXT } from "./content.js";
import type { PaymentService } from "./gen/payments/v1/payments_pb.js";
import {
  type Order,
  OrderSchema,
  type OrderService,
  OrderStatus,
} from "./gen/shop/v1/orders_pb.js";
import { ORDER_ID, type OrderStore } from "./store.js";

export interface OrdersOptions {
  readonly store: OrderStore;
  readonly users: Client<typeof UserService>;
  /** Without a ledger, orders can be placed and cancelled, but not paid. */
  readonly payments: Client<typeof PaymentService> | undefined;
}

export function createOrders({ store, users, payments }: OrdersOptions): Api<typeof OrderService> {
  async function find(id: string): Promise<Order> {
    const order = await store.get(id);
    if (order === undefined)
      throw new DomainError("not_found", "ORDER_NOT_FOUND", "order not found");
    return order;
  }

  async function requireUser(id: string, context: RequestContext): Promise<void> {
    await users.getUser({ id }, context).catch((error: DomainError) => {
      // Any other error, such as the user service being away, is this service's answer too.
      if (error.code !== "not_found") throw error;
      throw invalidInput({ field: "user_id", message: "is not a known user" });
    });
  }

  function ledger(): Client<typeof PaymentService> {
    if (payments !== undefined) return payments;
    throw new DomainError("unimplemented", "NO_LEDGER", "PAYMENT_SERVICE_URL is not set");
  }

  return {
    async createOrder({ order, requestId }, context) {
      const content = contentOf(order);
      // Each principal has keys of its own, so that nobody can read another's order by guessing one.
      const key = requestId
        ? hash("sha256", JSON.stringify([context.principal, requestId]))
        : undefined;
      let placed = key === undefined ? undefined : await store.byKey(key);
      if (placed === undefined) {
        await requireUser(content.userId, context);
        placed = (await store.insert(content, key)) ?? (await store.byKey(key as string));
      }
      if (placed !== undefined && equals(OrderSchema, contentOf(placed), content)) return placed;
      throw invalidInput({
        field: "request_id",
        message: "was already used for a different order",
      });
    },

    getOrder: ({ id }) => find(id),

    async listOrders({ userId, status, pageSize, pageToken }) {
      if (!SHORT_TEXT.test(userId))
        throw invalidInput({ field: "user_id", message: "is not an id" });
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
      // If-Match may name several.
      if (etag !== "" && !etag.split(",").includes(order.etag)) throw changed();
      if (order.status === OrderStatus.CANCELLED) throw alreadyCancelled();
      // The refund comes first: it can be repeated, and a cancelled order cannot be cancelled again.
      if (order.paymentId !== "") await ledger().refundPayment({ id: order.paymentId }, context);
      const cancelled = await store.move(order, OrderStatus.CANCELLED, order.paymentId);
      if (cancelled !== undefined) return cancelled;
      throw (await find(id)).status === OrderStatus.CANCELLED ? alreadyCancelled() : changed();
    },
  };
}

function alreadyCancelled(): DomainError {
  return new DomainError(
    "failed_precondition",
    "ALREADY_CANCELLED",
    "the order is already cancelled",
  );
}

function changed(): DomainError {
  return new DomainError("aborted", "ORDER_CHANGED", "the order has changed");
}
