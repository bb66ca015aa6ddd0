import { hash } from "node:crypto";
import {
  create,
  type DescMessage,
  type DescMethodUnary,
  fromBinary,
  type Message,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import type { RequestContext } from "../core/context.js";
import { DomainError } from "../core/errors.js";
import type { Database, Transaction } from "../postgres/database.js";

/**
 * Runs `work` in a transaction, at most once for each caller and `request_id`, and returns its
 * reply. A repeat gets the stored reply, and waits if the first request is still running.
 *
 * - If `work` throws, nothing is stored and the key can be used again.
 * - A different request with the same key is rejected with `IDEMPOTENCY_KEY_REUSED`.
 * - A repeat does not run `work`, so check the caller's rights before you call `once`.
 * - With an empty `request_id`, `work` runs every time.
 * - Keys and replies are kept for 7 days.
 * - Callers without a `context.principal` share one set of keys, so their keys should be random.
 *   Their repeat must also have the same `authorization` and `cookie` headers.
 */
export type Once = <Input extends DescMessage, Output extends DescMessage>(
  method: DescMethodUnary<Input, Output>,
  request: MessageShape<Input> & { readonly requestId?: string },
  context: RequestContext,
  work: (transaction: Transaction) => Promise<MessageInitShape<Output>>,
) => Promise<MessageShape<Output>>;

// By default a job is retried for about four days, and its key must be kept for longer than that.
const KEPT_DAYS = 7;
const EXPIRY_BATCH = 5000;

const tableOf = (service: string): string => `"twotier_${service}_idempotency"`;

export function idempotencyMigration(service: string): { file: string; sql: string } {
  const sql = `
    CREATE TABLE ${tableOf(service)} (
      key bytea PRIMARY KEY,
      fingerprint bytea NOT NULL,
      reply bytea,
      created_at timestamptz NOT NULL DEFAULT now()
    );
    CREATE INDEX ON ${tableOf(service)} (created_at)`;
  return { file: "twotier/idempotency_001.sql", sql };
}

export function createOnce(database: Database, service: string): Once {
  // A repeat uses DO UPDATE so that it writes. Only a commit that wrote waits for a synchronous
  // standby, and the first request may have timed out during that wait.
  const claim = `
    INSERT INTO ${tableOf(service)} AS stored (key, fingerprint) VALUES ($1, $2)
    ON CONFLICT (key) DO UPDATE SET fingerprint = stored.fingerprint
    RETURNING fingerprint = $2 AS "isSameRequest", reply`;
  const storeReply = `UPDATE ${tableOf(service)} SET reply = $2 WHERE key = $1`;

  return (method, request, context, work) =>
    database.transaction(async (transaction) => {
      if (!("requestId" in method.input.field))
        throw new TypeError(`once needs a request_id field in ${method.input.typeName}`);
      if (!request.requestId) return create(method.output, await work(transaction));

      // Two issuers can have the same subject, and so the same principal.
      const key = digestOf(context.auth?.issuer ?? "", context.principal, request.requestId);
      const [stored] = await transaction.query<{ isSameRequest: boolean; reply: Buffer | null }>(
        claim,
        [key, fingerprintOf(method, request, context)],
      );
      if (!stored?.isSameRequest) throw keyReused();
      if (stored.reply !== null) return fromBinary(method.output, new Uint8Array(stored.reply));

      const reply = create(method.output, await work(transaction));
      await transaction.query(storeReply, [key, toBinary(method.output, reply)]);
      return reply;
    });
}

/** Deletes the expired keys, in batches that are small enough for the statement timeout. */
export async function expireKeys(
  database: Database,
  service: string,
  signal: AbortSignal,
): Promise<void> {
  const sql = `
    DELETE FROM ${tableOf(service)} WHERE key = ANY (ARRAY(
      SELECT key FROM ${tableOf(service)} WHERE created_at < now() - interval '${KEPT_DAYS} days'
      LIMIT ${EXPIRY_BATCH} FOR UPDATE SKIP LOCKED))
    RETURNING 1`;
  while (!signal.aborted) if ((await database.query(sql)).length < EXPIRY_BATCH) return;
}

/** A hash of all that a repeat must have in common with the first request. */
function fingerprintOf(
  { name, input }: DescMethodUnary,
  request: Message,
  { principal, headers }: RequestContext,
): Buffer {
  const content = Buffer.from(toBinary(input, withSortedKeys(request))).toString("base64");
  // A service may authenticate direct clients itself, and one must not get another's reply.
  const credentials = principal === "" ? [headers.authorization ?? "", headers.cookie ?? ""] : [];
  return digestOf(name, content, ...credentials);
}

function digestOf(...parts: string[]): Buffer {
  return hash("sha256", JSON.stringify(parts), "buffer");
}

/** Sorts the keys of maps, because a client such as Go's may send them in another order on a retry. */
function withSortedKeys<Value>(value: Value): Value {
  if (typeof value !== "object" || value === null || value instanceof Uint8Array) return value;
  if (Array.isArray(value)) return value.map(withSortedKeys) as Value;
  const entries = Object.entries(value).sort(([one], [other]) => (one < other ? -1 : 1));
  return Object.fromEntries(entries.map(([key, inner]) => [key, withSortedKeys(inner)])) as Value;
}

function keyReused(): DomainError {
  const message = "(the Idempotency-Key) was already used for a different request";
  return new DomainError("invalid_argument", "IDEMPOTENCY_KEY_REUSED", "invalid input", {
    details: [{ field: "request_id", message }],
  });
}
