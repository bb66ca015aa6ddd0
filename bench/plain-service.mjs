// The notes service as a TypeScript team would write it without twotier: Fastify, Connect and pg,
// each as its guide shows. Node serves one cleartext protocol on a port, so HTTP2 picks which.
import { Code, ConnectError } from "@connectrpc/connect";
import { fastifyConnectPlugin } from "@connectrpc/connect-fastify";
import Fastify from "fastify";
import pg from "pg";

const { DATABASE_URL, GENERATED_CODE, HTTP2, PORT } = process.env;
const { NoteService } = await import(GENERATED_CODE);
const pool = new pg.Pool({ connectionString: DATABASE_URL, max: 10 });

async function findNote(id) {
  if (!/^[1-9]\d{0,17}$/.test(id)) return undefined;
  return (await pool.query("SELECT id, title FROM notes WHERE id = $1", [id])).rows[0];
}

const app = Fastify({ http2: HTTP2 === "true" });
app.get("/readyz", async () => "ok");
const note = { type: "object", properties: { id: { type: "string" }, title: { type: "string" } } };
app.get("/api/v1/notes/:id", { schema: { response: { 200: note } } }, async (request, reply) => {
  return (await findNote(request.params.id)) ?? reply.code(404).send({ message: "note not found" });
});
await app.register(fastifyConnectPlugin, {
  routes: (router) =>
    router.rpc(NoteService.method.getNote, async ({ id }) => {
      const found = await findNote(id);
      if (found === undefined) throw new ConnectError("note not found", Code.NotFound);
      return found;
    }),
});
await app.listen({ host: "127.0.0.1", port: Number(PORT) });
