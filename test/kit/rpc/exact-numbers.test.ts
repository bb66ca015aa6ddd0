import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { defineService } from "../../../src/kit/index.js";
import { ask } from "../../support/http.js";
import { compileProto } from "../../support/protos.js";
import { startApp } from "../../support/services.js";

const service = compileProto(`
  message Sum {
    int64 total_cents = 1; repeated fixed64 list = 2; map<string, Sum> named = 3;
    google.protobuf.Int64Value wrapped = 4; repeated google.protobuf.Any packed = 5;
    google.protobuf.Struct free = 6; double ratio = 7; string text = 8;
  }
  service LabService {
    rpc Echo(Sum) returns (Sum) { option idempotency_level = NO_SIDE_EFFECTS; }
  }`).getService("lab.v1.LabService");

let app: Awaited<ReturnType<typeof startApp>>;
beforeAll(async () => {
  const create = () => ({ echo: async (sum) => sum });
  app = await startApp(defineService({ name: "lab", service, create }));
});
afterAll(() => app.stop());

const PATH = "/lab.v1.LabService/Echo";
const ODD = "9007199254740993";
// A POST takes the direct path, and a GET Connect's handler.
const ways = {
  POST: (body: string) =>
    ask(app.url, PATH, { body, headers: { "content-type": "application/json" } }),
  GET: (message: string) =>
    ask(app.url, `${PATH}?${new URLSearchParams({ encoding: "json", message })}`),
};

describe.each(Object.entries(ways))("Connect's JSON in a %s", (_method, send) => {
  test("a 64-bit number is read exactly, wherever it is", async () => {
    const sent = {
      totalCents: `-${ODD}`,
      list: ["1", "18446744073709551615"],
      named: { a: { wrapped: ODD } },
      packed: [
        { "@type": "x/lab.v1.Sum", totalCents: ODD },
        { "@type": "x/google.protobuf.UInt64Value", value: ODD },
      ],
    };
    const { json } = await send(JSON.stringify(sent).replace(/"(-?\d+)"/g, "$1"));
    expect(JSON.parse(JSON.stringify(json).replaceAll("type.googleapis.com/", "x/"))).toEqual(sent);
    expect((await send(`{"total_cents": ${ODD}.0}`)).json).toEqual({ totalCents: ODD });
  });

  test("other values stay what they are", async () => {
    const { json } = await send(
      `{"free":{"a":${ODD}},"ratio":${ODD},"text":"[${ODD}","other":${ODD}}`,
    );
    expect(json).toEqual({ free: { a: Number(ODD) }, ratio: Number(ODD), text: `[${ODD}` });
  });

  test.each([
    `{"text":${ODD}}`,
    `{"list":[${ODD}0000]}`,
    `{"totalCents":${ODD}.5}`,
    `{"list":[${ODD}`,
  ])("%s is refused", async (text) =>
    expect((await send(text)).json.code).toBe("invalid_argument"),
  );
});
