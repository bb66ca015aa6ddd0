import { Duplex } from "node:stream";
import { expect, onTestFinished, test, vi } from "vitest";
import { defineService } from "../../../src/kit/index.js";
import { lab, labApi } from "../../gateway/backends/lab.js";
import { collectGarbage } from "../../support/memory.js";
import { startApp } from "../../support/services.js";
import { clientOf, context } from "../remote/client-of.js";

test("a closed HTTP/2 stream keeps no request in memory, in the server or in the client", async () => {
  const contexts = [];
  function watched(one) {
    contexts.push(new WeakRef(one));
    return one;
  }
  const say = async (word, served) => watched(served) && word;
  const create = () => ({ ...labApi, say });
  const app = await startApp(defineService({ name: "lab", service: lab, create }));
  onTestFinished(() => app.stop());
  const { client } = await clientOf(app.url);

  // The spy holds on to the streams, as Node's discarded hash tables do.
  const end = vi.spyOn(Duplex.prototype, "end");
  onTestFinished(() => end.mockRestore());
  for (let call = 0; call < 5; call++) await client.say({ text: "a" }, watched(context()));
  const kinds = end.mock.contexts.map((stream) => stream.constructor.name);
  expect(kinds).toEqual(expect.arrayContaining(["ClientHttp2Stream", "ServerHttp2Stream"]));

  function countLiving() {
    collectGarbage();
    return contexts.filter((one) => one.deref() !== undefined).length;
  }
  expect(contexts).toHaveLength(10);
  await expect.poll(countLiving).toBe(0);
});
