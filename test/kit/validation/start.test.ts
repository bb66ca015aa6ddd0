import { expect, test } from "vitest";
import { StartupError } from "../../../src/kit/core/errors.js";
import { defineService } from "../../../src/kit/index.js";
import { withValidation } from "../../../src/kit/validation/with-validation.js";
import { run } from "../../support/commands.js";
import { startApp } from "../../support/services.js";
import { compileWithRules } from "./protos.js";

const cel = (expression: string) => `[(v).cel_expression = "${expression}"];`;
const WRONG = [
  `string f = 1 ${cel("this >")}`,
  `string f = 1 ${cel("this > 1")}`,
  `string f = 1 ${cel("this.length() > 1")}`,
  `string f = 1 ${cel("self != ''")}`,
  `string f = 1 ${cel("this.size()")}`,
  `Inner f = 1 ${cel("this.cont > 1")}`,
  `string f = 1 [(v).int32.gt = 1];`,
  `optional string f = 1 [(v).string.pattern = "("];`,
  `bytes f = 1 [(v).ignore = IGNORE_IF_ZERO_VALUE, (v).bytes.pattern = "(?=a)"];`,
  `int64 f = 1 [(v).cel_expression = "1 / (this - 1) > 0", (v).cel_expression = "("];`,
  `repeated uint32 f = 1 [(v).repeated.items.cel_expression = "("];`,
  `map<bool, Inner> f = 1 [(v).map.values.cel_expression = "("];`,
];
const WRONG_IN_MESSAGE = [
  `option (buf.validate.message).cel_expression = "this.g > 1"; int32 f = 1;`,
  `option (buf.validate.message).oneof = {fields: ["g"]}; int32 f = 1;`,
];
const RIGHT = [
  `map<string, string> f = 1 ${cel("this.env != ''")}`,
  `google.protobuf.Struct f = 1 ${cel("this.count > 1")}`,
  `google.protobuf.Value f = 1 ${cel("this > 1")}`,
  `Inner f = 1 ${cel("this.limit > 1 && 1 / this.count > 0")}`,
  `string f = 1 ${cel("{'a': true}[this]")}`,
  `string f = 1 ${cel("timestamp(this) < now")}`,
  `google.protobuf.Timestamp f = 1 [(v).timestamp.lt_now = true];`,
  `google.protobuf.Any f = 1 [(v).any.in = "a/b"];`,
  `Kind f = 1 [(v).enum.defined_only = true];`,
];
const bodies = [...WRONG, ...WRONG_IN_MESSAGE, ...RIGHT];
const registry = compileWithRules(`
enum Kind { KIND_UNSPECIFIED = 0; }
message Inner { int32 count = 1; google.protobuf.Int32Value limit = 2; }
${bodies.map((body, i) => `service S${i} { rpc Do(R${i}) returns (R${i}); } message R${i} { repeated M${i} m = 1; } message M${i} { ${body} }`).join("\n")}`);
const serviceWith = (body: string) => registry.getService(`lab.v1.S${bodies.indexOf(body)}`);
const api = { do: async () => ({}) };

test.each([...WRONG, ...WRONG_IN_MESSAGE])("does not compile: %s", async (body) => {
  const owner = `lab.v1.M${bodies.indexOf(body)}${WRONG.includes(body) ? ".f" : ""}`;
  await expect(withValidation(serviceWith(body), api)).rejects.toThrow(
    `a rule of ${owner} does not compile: `,
  );
});

test.each(RIGHT)("compiles, whatever a sample gives: %s", async (body) => {
  await expect(withValidation(serviceWith(body), api)).resolves.toHaveProperty("do");
});

test("a rule that does not compile stops the start", async () => {
  const definition = defineService({
    name: "lab",
    service: serviceWith(WRONG[0]),
    create: () => api,
  });
  await expect(startApp(definition)).rejects.toThrow(StartupError);
});

test("a predefined rule of the project's own applies", async () => {
  const service = compileWithRules(
    `extend buf.validate.StringRules {
       optional bool lower = 1001 [(buf.validate.predefined).cel = {id: "lower" message: "must be lower case" expression: "this == this.lowerAscii()"}];
     }
     service S { rpc Do(R) returns (R); }
     message R { optional string f = 1 [(v).string.(lower) = true]; }`,
    "proto2",
  ).getService("lab.v1.S");
  const checked = await withValidation(service, api);
  await checked.do({ f: "a" });
  expect(() => checked.do({ f: "A" })).toThrow(
    expect.objectContaining({ details: [{ field: "f", message: "must be lower case" }] }),
  );
});

test("a service without rules does not load the library, also for its OpenAPI", async () => {
  const hook = `export function resolve(name, context, next) {
    if (name.includes("protovalidate")) throw new Error("loaded " + name);
    return next(name, context);
  }`;
  const script = `
    import { createRequire, register } from "node:module";
    register("data:text/javascript," + encodeURIComponent(${JSON.stringify(hook)}));
    const { startService } = await import("./dist/kit/app/start-service.js");
    const { UserService: service } = await import("./dist/gen/user/v1/user_pb.js");
    const api = Object.fromEntries(service.methods.map((one) => [one.localName, () => {}]));
    const options = { env: { PORT: "0" }, logger: (await import("pino")).pino({ enabled: false }) };
    const app = await startService({ name: "plain", service, create: () => api }, options);
    const { status } = await fetch(app.url + "/openapi.json");
    await app.stop();
    const required = Object.keys(createRequire(import.meta.url).cache);
    console.log(status, required.some((file) => file.includes("protovalidate")));`;
  const { stdout } = await run(process.execPath, ["--input-type=module", "-e", script]);
  expect(stdout).toBe("200 false\n");
});
