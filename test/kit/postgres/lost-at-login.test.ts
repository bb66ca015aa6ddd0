import { once } from "node:events";
import { connect, createServer } from "node:net";
import { expect, inject, onTestFinished, test } from "vitest";
import { open } from "./open.js";

const READY_FOR_QUERY = "Z\0\0\0\x05I";

/** What PostgreSQL sends on each connection when it is shut down. */
function shutdownMessage() {
  const fields = "SFATAL\0C57P01\0Mterminating connection\0\0";
  return `E\0\0\0${String.fromCharCode(4 + fields.length)}${fields}`;
}

/** A proxy that ends each connection in the same packet as the server's nth complete reply. */
async function urlThatDiesAfter(replies: number) {
  const url = new URL(inject("postgresUrl"));
  const target = { host: url.hostname, port: Number(url.port) };
  const proxy = createServer((client) => {
    const server = connect(target).setEncoding("latin1");
    let left = replies;
    client.on("error", () => {}).on("close", () => server.destroy());
    client.pipe(server).on("error", () => {});
    server.on("data", (text: string) => {
      if (text.endsWith(READY_FOR_QUERY) && --left === 0)
        client.end(text + shutdownMessage(), "latin1");
      else client.write(text, "latin1");
    });
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void proxy.close());
  url.host = `127.0.0.1:${proxy.address().port}`;
  return url.href;
}

test("a connection that is lost at any step of its set-up gives 503", async () => {
  const outcomes = [];
  for (let replies = 1; replies <= 10 && !outcomes.includes("answered"); replies++) {
    const query = open(await urlThatDiesAfter(replies)).query("SELECT 1");
    outcomes.push(await query.then(() => "answered").catch((error) => error.reason ?? `${error}`));
  }
  expect([...new Set(outcomes)]).toEqual(["DATABASE_UNAVAILABLE", "answered"]);
});
