import { randomUUID } from "node:crypto";
import Fastify, { type FastifyError } from "fastify";
import pg from "pg";
import { Code, ConnectError, createCallerClient, createUserClient, reasonOf } from "twotier/client";
import { createGreeter } from "./greeter.js";

const {
  DATABASE_URL,
  PORT = "8082",
  USER_SERVICE_URL = "http://127.0.0.1:8080",
  CALLER_SERVICE_URL = "http://127.0.0.1:8081",
} = process.env;
if (!DATABASE_URL) {
  console.error("greeter: DATABASE_URL is not set");
  process.exit(1);
}

const STATUS_OF: Partial<Record<Code, number>> = {
  [Code.InvalidArgument]: 400,
  [Code.PermissionDenied]: 403,
  [Code.NotFound]: 404,
  [Code.DeadlineExceeded]: 504,
};

const app = Fastify({ logger: true, genReqId: () => randomUUID() });
const pool = new pg.Pool({ connectionString: DATABASE_URL, connectionTimeoutMillis: 3000 });
pool.on("error", (error) => app.log.warn(error.message));
const greet = await createGreeter({
  users: createUserClient({ baseUrl: USER_SERVICE_URL, defaultTimeoutMs: 5000 }),
  caller: createCallerClient({ baseUrl: CALLER_SERVICE_URL, defaultTimeoutMs: 5000 }),
  pool,
});

const body = {
  type: "object",
  required: ["user_id", "url"],
  properties: { user_id: { type: "string" }, url: { type: "string" } },
};
app.post<{ Body: { user_id: string; url: string } }>(
  "/greetings",
  { schema: { body } },
  async (request, reply) =>
    reply.code(201).send(await greet(request.body.user_id, request.body.url, request.id)),
);

app.setErrorHandler((error: FastifyError | ConnectError, request, reply) => {
  if (error instanceof ConnectError) {
    const status = STATUS_OF[error.code] ?? 502;
    return reply.code(status).send({ message: error.rawMessage, reason: reasonOf(error) });
  }
  if (error.statusCode) return reply.code(error.statusCode).send({ message: error.message });
  request.log.error(error);
  return reply.code(500).send({ message: "the greeting was not stored" });
});

await app.listen({ host: "127.0.0.1", port: Number(PORT) });
for (const signal of ["SIGTERM", "SIGINT"]) {
  process.once(signal, () => void app.close().then(() => pool.end()));
}
