import { fromBinary, fromJson, ScalarType, toBinary, toJson } from "@bufbuild/protobuf";
import { createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";
import { Validator } from "@seriousme/openapi-schema-validator";
import { Ajv2020 } from "ajv/dist/2020.js";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { runLab } from "../../../kit/rest/lab.js";
import { compileProto } from "../../../support/protos.js";

const SCALARS = [
  ...["string", "bytes", "bool", "double", "float"],
  ...["int", "uint", "sint", "fixed", "sfixed"].flatMap((name) => [`${name}32`, `${name}64`]),
];
const WRAPPED = [
  "String",
  "Bytes",
  "Bool",
  "Double",
  "Float",
  "Int32",
  "Int64",
  "UInt32",
  "UInt64",
];
const known = (names: string[]) => names.map((name) => `google.protobuf.${name}`);
const IN_PATHS = [
  ...SCALARS,
  "Colour",
  ...known(["Timestamp", "Duration", "FieldMask", ...WRAPPED.map((name) => `${name}Value`)]),
];
const TYPES = [...IN_PATHS, "Inner", ...known(["Struct", "Value", "ListValue", "Any", "Empty"])];
const nameOf = (type: string) => type.replace("google.protobuf.", "wk_").toLowerCase();
const declarations = [
  ...TYPES.flatMap((type) => [
    `${type} one_${nameOf(type)}`,
    `repeated ${type} many_${nameOf(type)}`,
    `map<string, ${type}> map_${nameOf(type)}`,
  ]),
  ...["int32", "string", "Colour"].map((type) => `optional ${type} maybe_${nameOf(type)}`),
  ...["int64", "uint32", "bool"].map((type) => `map<${type}, string> by_${type}`),
].map((declaration, index) => `${declaration} = ${index + 10};`);

const registry = compileProto(`
  service LabService {
    rpc Echo(Everything) returns (Everything) {
      option (google.api.http) = {
        post: "/echo" body: "*"
        additional_bindings { get: "/echo" }
        additional_bindings { get: "/echo/${IN_PATHS.map((type) => `{one_${nameOf(type)}}`).join("/")}/{one_inner.next.some_text}" }
      };
    }
  }
  enum Colour { COLOUR_UNSPECIFIED = 0; COLOUR_RED = 1; COLOUR_DARK_BLUE = 5; }
  message Inner { string some_text = 1; Inner next = 2; repeated int64 counts = 3; }
  message Everything {
    oneof choice { string text = 1; int64 number = 2; Inner inner = 3; google.protobuf.Int32Value wrapped = 4; }
    ${declarations.join("\n")}
  }`);
const service = registry.getService("lab.v1.LabService");
const Everything = registry.getMessage("lab.v1.Everything");

let received: object;
const lab = runLab(service, () => ({
  async echo(request) {
    received = request;
    return request;
  },
}));

// Values are made as standard JSON, which the protobuf library then reads for the RPC.
const text = fc.oneof(
  fc.string({ unit: "binary", maxLength: 5 }),
  fc.constantFrom("a,b", "a+b c", "%2F/", "x:y", "[0]", "null", "1e999", '"\\'),
);
const key = fc.oneof(text, fc.constantFrom("snake_Case Key", "a.b", "a]b", "constructor"));
const whole = (bits: bigint, signed: boolean) =>
  fc
    .bigInt(signed ? -(2n ** (bits - 1n)) : 0n, 2n ** (signed ? bits - 1n : bits) - 1n)
    .map((value) => (bits === 64n ? `${value}` : Number(value)));
const real = (numbers: fc.Arbitrary<number>) =>
  numbers.map((value) => (Number.isFinite(value) ? value + 0 : `${value}`));
const dictionary = (keys, values) =>
  fc.dictionary(keys, values, { maxKeys: 2, noNullPrototype: true });
const { free } = fc.letrec((tie) => ({
  free: fc.oneof(
    { maxDepth: 2 },
    fc.oneof(
      text,
      fc.boolean(),
      fc.constant(null),
      real(fc.double({ noNaN: true, noDefaultInfinity: true })),
    ),
    fc.array(tie("free"), { maxLength: 2 }),
    dictionary(key, tie("free")),
  ),
}));

function scalar(type: ScalarType) {
  const name = ScalarType[type];
  if (name === "STRING") return text;
  if (name === "BOOL") return fc.boolean();
  if (name === "BYTES")
    return fc.uint8Array({ maxLength: 5 }).map((b) => Buffer.from(b).toString("base64"));
  if (name === "DOUBLE" || name === "FLOAT")
    return real(name === "FLOAT" ? fc.float() : fc.double());
  return whole(name.endsWith("64") ? 64n : 32n, !/^(UINT|FIXED)/.test(name));
}

const inner = fc.record(
  {
    some_text: text,
    next: fc.record({ some_text: text }),
    counts: fc.array(whole(64n, true), { minLength: 1, maxLength: 2 }),
  },
  { requiredKeys: ["some_text"] },
);
const messages = {
  Timestamp: fc
    .date({ min: new Date("0001-01-02"), max: new Date("9999-12-30"), noInvalidDate: true })
    .chain((date) =>
      fc.constantFrom("Z", "000001+05:30").map((end) => date.toISOString().replace("Z", end)),
    ),
  Duration: fc.integer().map((seconds) => `${seconds}.25s`),
  FieldMask: fc.constantFrom("a", "someText,next.someText"),
  Struct: dictionary(key, free),
  Value: free,
  ListValue: fc.array(free, { maxLength: 2 }),
  Any: fc.oneof(
    inner.map((fields) => ({ "@type": "type.googleapis.com/lab.v1.Inner", ...fields })),
    fc.constant({ "@type": "type.googleapis.com/google.protobuf.Duration", value: "3s" }),
  ),
  Empty: fc.constant({}),
  Inner: inner,
};

function item(field) {
  if (field.enum) return fc.constantFrom("COLOUR_UNSPECIFIED", "COLOUR_RED", "COLOUR_DARK_BLUE");
  if (!field.message) return scalar(field.scalar);
  return messages[field.message.name] ?? scalar(field.message.fields[0].scalar);
}

function value(field) {
  if (field.fieldKind === "list") return fc.array(item(field), { maxLength: 3 });
  if (field.fieldKind !== "map") return item(field);
  return dictionary(
    field.mapKey === ScalarType.STRING ? key : scalar(field.mapKey).map(String),
    item(field),
  );
}

const recordOf = (fields, options = {}) =>
  fc.record(Object.fromEntries(fields.map((field) => [field.name, value(field)])), options);
const everything = fc
  .tuple(
    recordOf(
      Everything.fields.filter((field) => !field.oneof),
      { requiredKeys: [] },
    ),
    fc.oneof(fc.constant({}), ...Everything.oneofs[0].fields.map((field) => recordOf([field]))),
  )
  .map((parts) => Object.assign({}, ...parts));

const isFreeForm = (field) =>
  /^(Struct|Value|ListValue|Any|Empty|Inner)$/.test(field.message?.name);
const spell = (field, one) => (isFreeForm(field) ? JSON.stringify(one) : `${one}`);

/** As docs/reference/protos.md says to write a query. */
function pairsOf(message, json, prefix = "") {
  return message.fields.flatMap((field) => {
    const [name, given] = [prefix + field.name, json[field.name]];
    if (given === undefined) return [];
    if (field.fieldKind === "list") return given.map((one) => [name, spell(field, one)]);
    if (field.fieldKind === "map")
      return Object.entries(given).map(([entry, one]) => [`${name}[${entry}]`, spell(field, one)]);
    if (field.message?.name === "Inner") return pairsOf(field.message, given, `${name}.`);
    return [[name, spell(field, given)]];
  });
}

const standard = (message) =>
  toJson(Everything, message, { registry, useProtoFieldName: true, alwaysEmitImplicit: true });
const read = (json) => fromJson(Everything, json, { registry });
const runs = { seed: 10, numRuns: 40 };

describe.each(["service", "gateway"])("at the %s", (port) => {
  async function expectSameAsRpc(json, path, options?) {
    const client = createClient(
      service,
      createGrpcTransport({ baseUrl: lab.urls[port], idleConnectionTimeoutMs: 1 }),
    );
    const byRpc = await client.echo(read(json));
    const receivedByRpc = received;
    received = undefined;
    const reply = await lab.send(port, path, options);
    expect(reply.status, reply.text).toBe(200);
    expect(standard(received)).toEqual(standard(receivedByRpc));
    // Through the wire, which rounds a float's few digits to its 32 bits.
    const replied = fromBinary(Everything, toBinary(Everything, read(reply.json)));
    expect(standard(replied)).toEqual(standard(byRpc));
    expect(Object.keys(reply.json).sort()).toEqual(Object.keys(standard(byRpc)).sort());
  }

  test("a body gives what an RPC gives", () =>
    fc.assert(
      fc.asyncProperty(everything, (json) => expectSameAsRpc(json, "/echo", { body: json })),
      runs,
    ));

  test("a query gives what an RPC gives", () =>
    fc.assert(
      fc.asyncProperty(everything, (json) =>
        expectSameAsRpc(json, `/echo?${new URLSearchParams(pairsOf(Everything, json))}`),
      ),
      runs,
    ));

  test("a path gives what an RPC gives", () => {
    const fields = IN_PATHS.map((type) =>
      Everything.fields.find(({ name }) => name === `one_${nameOf(type)}`),
    );
    const inPath = fc.record(
      Object.fromEntries(
        fields.map((field) => [field.name, item(field).filter((one) => one !== "")]),
      ),
    );
    return fc.assert(
      fc.asyncProperty(inPath, text.filter(Boolean), (json, some_text) => {
        const segments = [...Object.values(json), some_text].map((one) =>
          encodeURIComponent(`${one}`),
        );
        return expectSameAsRpc(
          { ...json, one_inner: { next: { some_text } } },
          `/echo/${segments.join("/")}`,
        );
      }),
      runs,
    );
  });

  const echo = async (body: string | object) => (await lab.send(port, "/echo", { body })).json;

  test("zero values are written, what is unset is not, and 64 bits are exact", async () => {
    const reply = await echo(
      '{"One Int64":9007199254740993,"one_uint64":1.8e19,"oneFloat":0.1,"one_colour":"dark-blue","map_string":{"__proto__":"x"},"one_wk_struct":{"A_b":12345678901234567890}}',
    );
    expect(reply).toMatchObject({
      one_int64: "9007199254740993",
      one_uint64: "18000000000000000000",
      one_float: 0.1,
      one_colour: "COLOUR_DARK_BLUE",
      one_wk_struct: { A_b: 12345678901234567000 },
      one_int32: 0,
      one_string: "",
      many_bool: [],
    });
    expect(Object.entries(reply.map_string)).toEqual([["__proto__", "x"]]);
    for (const unset of ["one_wk_timestamp", "maybe_int32", "text", "one_inner"])
      expect(reply).not.toHaveProperty(unset);
  });

  test.each([
    ['{"many_inner":[{},{},{"counts":[1,"x"]}]}', "many_inner[2].counts[1]", /whole number/],
    ['{"one_int64":9223372036854775808}', "one_int64", /must be from/],
    ['{"one_int64":9007199254740990.5}', "one_int64", /whole number/],
    ['{"one_int32":1e-400}', "one_int32", /whole number/],
    ['{"one_uint32":-1}', "one_uint32", /must be from 0/],
    ['{"one_float":1e39}', "one_float", /too large/],
    ['{"one_bool":"yes"}', "one_bool", /true or false/],
    ['{"one_bytes":"a"}', "one_bytes", /base64/],
    ['{"one_colour":"green"}', "one_colour", /COLOUR_RED/],
    ['{"one_wk_timestamp":"2027-02-30T00:00:00Z"}', "one_wk_timestamp", /RFC 3339/],
    ['{"one_wk_duration":5}', "one_wk_duration", /seconds/],
    ['{"many_string":[null]}', "many_string[0]", /string/],
    ['{"many_string":"a"}', "many_string", /list/],
    ['{"by_int64":{"x":""}}', 'by_int64["x"]', /key/],
    ['{"map_inner":{"k":{"nope":1}}}', 'map_inner["k"].nope', /not a field/],
    ['{"one_inner":{"someText":"a","some_text":"b"}}', "one_inner.some_text", /twice/],
    ['{"text":"a","number":1}', "number", /together with text/],
    ['{"one_wk_any":{"@type":"x/y.Z"}}', "one_wk_any.@type", /imports/],
    ['{"one_wk_struct":{"a":["\\ud800"]}}', "one_wk_struct.a[0]", /surrogate/],
    ["?one_colour=green", "one_colour", /COLOUR_RED/],
    ["?many_int32=1,x", "many_int32[1]", /whole number/],
    ["?one_inner.next.some_text=%E9", "one_inner.next.some_text", /UTF-8/],
    ["?text=a&inner.some_text=b", "inner", /together with text/],
    ["?map_string=a", "map_string", /is a map/],
    ["?one_string[]=a", "one_string", /one value/],
  ])("%s is a 400 that names its place", async (input, field, problem) => {
    const reply = input.startsWith("?")
      ? (await lab.send(port, `/echo${input}`)).json
      : await echo(input);
    expect(reply).toMatchObject({
      error: "Bad Request",
      details: [{ field, message: expect.stringMatching(problem) }],
    });
  });

  test("32 levels of nesting pass, and more are a 400", async () => {
    const nested = (field: string, open: string, close: string, levels: number) =>
      `{"${field}":${open.repeat(levels - 2)}{}${close.repeat(levels - 2)}}`;
    for (const shape of [
      ["one_inner", '{"next":', "}"],
      ["one_wk_struct", '{"a":', "}"],
      ["one_wk_value", "[", "]"],
    ] as const) {
      expect(await echo(nested(...shape, 32))).toHaveProperty(shape[0]);
      for (const levels of [33, 100_000])
        expect((await echo(nested(...shape, levels))).details[0].message).toMatch(/over 32 levels/);
    }
    const deepQuery = await lab.send(port, `/echo?one_inner.${"next.".repeat(5000)}some_text=a`);
    expect(deepQuery.json.details[0].message).toMatch(/over 32 levels/);
  });

  test("OpenAPI is valid, and describes every reply", async () => {
    const document = (await lab.send(port, "/openapi.json")).json;
    expect(await new Validator().validate(structuredClone(document))).toEqual({ valid: true });
    const { schema } = document.paths["/echo"].post.responses[200].content["application/json"];
    const { components } = document;
    components.schemas.Everything.additionalProperties = false;
    const ajv = new Ajv2020({ strict: false, validateFormats: false });
    const validate = ajv.compile({ ...schema, components });
    for (const json of fc.sample(everything, { seed: 3, numRuns: 10 })) {
      // JSON Schema's numbers have no NaN or infinity.
      const finite = JSON.stringify(json).replace(/"(NaN|-?Infinity)"/g, "1");
      expect(validate(await echo(finite)), ajv.errorsText(validate.errors)).toBe(true);
    }
  });
});
