import type pg from "pg";
import type { CallerClient, UserClient } from "twotier/client";

export interface GreeterOptions {
  readonly users: UserClient;
  readonly caller: CallerClient;
  readonly pool: pg.Pool;
}

export interface Greeting {
  readonly message: string;
  readonly status_code: number;
  readonly call_id: string;
}

export type Greet = (userId: string, url: string, requestId: string) => Promise<Greeting>;

export async function createGreeter({ users, caller, pool }: GreeterOptions): Promise<Greet> {
  await pool.query(`CREATE TABLE IF NOT EXISTS greetings (
    call_id uuid PRIMARY KEY,
    user_id text NOT NULL,
    message text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
  )`);

  return async (userId, url, requestId) => {
    // The id finds this request in the logs of both services.
    const options = { headers: { "x-request-id": requestId } };
    const { user } = await users.getUser({ id: userId }, options);
    const { statusCode, callId } = await caller.callExternal({ url }, options);
    const message = `Hello, ${user?.fullName || user?.username}!`;
    // Unlike the caller's log, this row is written before the reply: a client can read it at once,
    // and in return a slow database is a slow greeting and a dead one a failed greeting.
    await pool.query("INSERT INTO greetings (call_id, user_id, message) VALUES ($1, $2, $3)", [
      callId,
      userId,
      message,
    ]);
    return { message, status_code: statusCode, call_id: callId };
  };
}
