import { fromJson, type JsonValue, toJson } from "@bufbuild/protobuf";
import { timestampFromDate } from "@bufbuild/protobuf/wkt";
import type { Database, Queryable } from "twotier/server";
import { type Order, OrderSchema, OrderStatus } from "./gen/shop/v1/orders_pb.js";

export interface OrderStore {
  insert(transaction: Queryable, content: Order): Promise<Order>;
  get(id: string): Promise<Order | undefined>;
  list(userId: string, status: OrderStatus, afterId: string, limit: number): Promise<Order[]>;
  /** Undefined if the order has changed since it was read. */
  move(order: Order, status: OrderStatus, paymentId: string): Promise<Order | undefined>;
}

interface Row {
  id: string;
  content: JsonValue;
  status: OrderStatus;
  payment_id: string;
  version: number;
  created_at: Date;
}

/** 18 digits always fit PostgreSQL's bigint. */
export const ORDER_ID: RegExp = /^ord_[1-9]\d{0,17}$/;
const numberOf = (id: string): string => id.slice("ord_".length) || "0";

export function createOrderStore(database: Database): OrderStore {
  const many = async (sql: string, values: unknown[]): Promise<Order[]> =>
    (await database.query<Row>(sql, values)).map(toOrder);
  const one = async (sql: string, values: unknown[]): Promise<Order | undefined> =>
    (await many(sql, values))[0];

  return {
    async insert(transaction, content) {
      const [row] = await transaction.query<Row>(
        "INSERT INTO orders (user_id, content, status) VALUES ($1, $2, $3) RETURNING *",
        [content.userId, toJson(OrderSchema, content), OrderStatus.OPEN],
      );
      return toOrder(row as Row);
    },
    get: async (id) =>
      ORDER_ID.test(id) ? one("SELECT * FROM orders WHERE id = $1", [numberOf(id)]) : undefined,
    list: (userId, status, afterId, limit) =>
      many(
        `SELECT * FROM orders
         WHERE ($1 = '' OR user_id = $1) AND ($2::integer = 0 OR status = $2) AND id > $3
         ORDER BY id LIMIT $4`,
        [userId, status, numberOf(afterId), limit],
      ),
    move: ({ id, etag }, status, paymentId) =>
      one(
        `UPDATE orders SET status = $3, payment_id = $4, version = version + 1
         WHERE id = $1 AND version = $2 RETURNING *`,
        [numberOf(id), etag, status, paymentId],
      ),
  };
}

function toOrder(row: Row): Order {
  return {
    ...fromJson(OrderSchema, row.content),
    id: `ord_${row.id}`,
    status: row.status,
    paymentId: row.payment_id,
    createTime: timestampFromDate(row.created_at),
    etag: `${row.version}`,
  };
}
