import { fromJson, toJson } from "@bufbuild/protobuf";
import { expect, test } from "vitest";
import { applyMask, checkEtag } from "../../../src/kit/index.js";
import { compileProto } from "../../support/protos.js";

const Lamp = compileProto(`
  message Size { int32 width = 1; int32 height = 2; int32 area = 3 [(google.api.field_behavior) = OUTPUT_ONLY]; }
  message Lamp {
    string id = 1 [(google.api.field_behavior) = OUTPUT_ONLY];
    string title = 2;
    Size size = 3;
    repeated string tags = 4;
    map<string, string> labels = 5;
    oneof power { int32 watts = 6; string battery = 7; }
    google.protobuf.Struct extra = 8;
    google.protobuf.Int32Value stock = 9;
    string etag = 10;
  }`).getMessage("lab.v1.Lamp");

const current = {
  id: "1",
  title: "old",
  size: { width: 2, height: 3, area: 6 },
  tags: ["a"],
  labels: { a: "1" },
  watts: 40,
  extra: { a: 1 },
  stock: 5,
  etag: "v1",
};
const gone = undefined;

test.each([
  [["title"], { title: "new", tags: ["b"] }, { title: "new" }],
  [["title", "tags", "stock"], {}, { title: gone, tags: gone, stock: gone }],
  [["size.width"], { size: { width: 9, height: 9 } }, { size: { width: 9, height: 3, area: 6 } }],
  [["size.width"], {}, { size: { height: 3, area: 6 } }],
  [["size"], { size: { width: 9, area: 1 } }, { size: { width: 9, area: 6 } }],
  [["size"], {}, { size: gone }],
  [
    ["labels", "extra"],
    { labels: { b: "2" }, extra: { b: [] } },
    { labels: { b: "2" }, extra: { b: [] } },
  ],
  [["stock"], { stock: 0 }, { stock: 0 }],
  [["battery"], { battery: "AA" }, { battery: "AA", watts: gone }],
  [["battery"], {}, {}],
  [["id", "etag", "size.area"], { id: "2", etag: "v9", size: { area: 1 } }, {}],
  [[], { id: "2", title: "new", etag: "v9" }, { title: "new" }],
  [
    ["*"],
    { title: "new" },
    { title: "new", size: gone, tags: gone, labels: gone, watts: gone, extra: gone, stock: gone },
  ],
])("the mask %j with %j", (paths, given, changes) => {
  const before = fromJson(Lamp, current);
  const after = applyMask(Lamp, before, fromJson(Lamp, given), { paths });
  expect(toJson(Lamp, after)).toEqual({ ...current, ...changes });
  expect(toJson(Lamp, before)).toEqual(current);
});

test.each(["titel", "title.x", "tags.0", "size.", "", "constructor"])(
  "the path %j is rejected",
  (path) => {
    expect(() => applyMask(Lamp, {}, undefined, { paths: [path] })).toThrow(
      expect.objectContaining({
        code: "invalid_argument",
        details: [{ field: "update_mask", message: `names "${path}", which is not a field` }],
      }),
    );
  },
);

test("an etag passes if it is empty or names the current one", () => {
  for (const given of [undefined, "", "7", "6,7"]) checkEtag(given, "7");
  // REST turns an If-Match without any tag into a lone comma.
  for (const [given, now] of [
    ["6", "7"],
    ["77", "7"],
    [",", "7"],
    [",", ""],
  ])
    expect(() => checkEtag(given, now)).toThrow(
      expect.objectContaining({ code: "aborted", httpStatus: 412 }),
    );
});
