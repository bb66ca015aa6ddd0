import type { Queryable } from "../../kit/postgres/database.js";
import type { ApiKey, ApiKeyStore } from "./api-key.js";

const SELECT_KEYS = `SELECT id, name, hash, scopes, rate_limit AS "rateLimit",
  created_at AS "createdAt", expires_at AS "expiresAt", revoked_at AS "revokedAt" FROM api_keys`;

export function createApiKeyStore(database: Queryable): ApiKeyStore {
  // A retried command may change no row because its first attempt committed. It must not report
  // that before a standby has the change.
  const changesARow = async (sql: string, values: unknown[]): Promise<boolean> =>
    (await database.query(`${sql} RETURNING 1`, values, { waitForReplication: "ifNoRows" }))
      .length > 0;
  return {
    add: (key) =>
      changesARow(
        `INSERT INTO api_keys (name, hash, scopes, rate_limit, expires_at)
         VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING`,
        [key.name, key.hash, key.scopes, key.rateLimit, key.expiresAt],
      ),
    update: (name, { scopes, rateLimit, expiresAt }) =>
      changesARow(
        `UPDATE api_keys SET scopes = coalesce($2, scopes),
           rate_limit = CASE WHEN $3 THEN $4 ELSE rate_limit END,
           expires_at = CASE WHEN $5 THEN $6 ELSE expires_at END
         WHERE name = $1 AND revoked_at IS NULL`,
        [name, scopes, rateLimit !== undefined, rateLimit, expiresAt !== undefined, expiresAt],
      ),
    revoke: (name) =>
      changesARow("UPDATE api_keys SET revoked_at = now() WHERE name = $1 AND revoked_at IS NULL", [
        name,
      ]),
    all: () => database.query<ApiKey>(`${SELECT_KEYS} ORDER BY id`),
    unrevoked: () =>
      database.query<ApiKey>(`${SELECT_KEYS} WHERE revoked_at IS NULL`, [], { timeoutMs: 2000 }),
    isStandby: async () => (await database.query("SELECT WHERE pg_is_in_recovery()")).length > 0,
  };
}
