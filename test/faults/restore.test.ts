import { expect, inject, onTestFinished, test } from "vitest";
import { migrate } from "../../src/kit/postgres/migrator.js";
import { site } from "../kit/postgres/migration-fixtures.js";
import { type Client, refusalOf, restClient, rpcClient, transports } from "../support/clients.js";
import { queryOn } from "../support/database.js";
import { schemas } from "../support/schemas.js";
import { startApp, untilHealthy } from "../support/services.js";

const create = async (client: Client, username: string) =>
  (await client.call("CreateUser", { username, email: `${username}@x` })).user.id;

test.each([
  ["with", "UPDATE user_feed SET id = gen_random_uuid()"],
  ["without", "SELECT"],
])("a backup replaces the database of two running replicas, %s a new feed id", async (_, step) => {
  const at = await site();
  const server = queryOn(inject("postgresUrl"));
  const name = new URL(at.url).pathname.slice(1);
  const owner = at.pool();
  await migrate(owner, schemas.user);
  await owner.close();
  await server(`CREATE DATABASE ${name}_backup TEMPLATE ${name}`);

  const replicas = await Promise.all([0, 1].map(() => startApp("user", { DATABASE_URL: at.url })));
  const stop = new AbortController();
  onTestFinished(async () => {
    stop.abort();
    await Promise.all(replicas.map((replica) => replica.stop()));
  });
  await untilHealthy(...replicas);
  const [one, two] = replicas.map(({ url }) => ({ user: url, caller: url }));
  const clients = [restClient(one), rpcClient(two, transports.gRPC)];
  async function open(client: Client, token = "") {
    const stream = client.watch(token, stop.signal)[Symbol.asyncIterator]();
    await stream.next();
    return async () => {
      for (;;) {
        const { value } = await stream.next();
        if (value.type !== "checkpoint") return value;
      }
    };
  }
  const old = await Promise.all(clients.map((client) => open(client)));
  await create(clients[0], "lost");
  const [lost] = await Promise.all(old.map((next) => next()));

  await queryOn(at.url.replace(name, `${name}_backup`))(step);
  await server(`DROP DATABASE ${name} WITH (FORCE)`);
  await server(`ALTER DATABASE ${name}_backup RENAME TO ${name}`);
  for (const next of old) expect((await refusalOf(next())).reason).toBe("RESUME_TOKEN_EXPIRED");

  await untilHealthy(...replicas);
  const fresh = await Promise.all(clients.map((client) => open(client)));
  const id = await create(clients[1], "kept");
  for (const next of fresh) expect(await next()).toMatchObject({ type: "created", user_id: id });
  for (const client of clients) {
    expect((await refusalOf(open(client, lost.resume_token))).reason).toBe("INVALID_INPUT");
  }
});
