import { create } from "@bufbuild/protobuf";
import { createValidator } from "@bufbuild/protovalidate";
import fc from "fast-check";
import { expect, test } from "vitest";
import { applyMask } from "../../../src/kit/index.js";
import { withValidation } from "../../../src/kit/validation/with-validation.js";
import { compileWithRules } from "./protos.js";

const registry = compileWithRules(`
service LabService {
  rpc Update(UpdateTripRequest) returns (Trip);
  rpc Edit(EditRequest) returns (Trip);
  rpc Replace(ReplaceRequest) returns (Trip) { option (google.api.http) = {put: "/trip" body: "trip"}; }
}
message Trip {
  option (buf.validate.message).cel_expression = "this.start <= this.end";
  string title = 1 [(v).string = {min_len: 1 max_len: 3}];
  int32 start = 2;
  int32 end = 3;
  Place place = 4 [(v).cel_expression = "this.city != 'x'"];
  oneof by { option (buf.validate.oneof).required = true; string bus = 5; string car = 6; }
}
message Place { string city = 1 [(v).required = true]; string zip = 2 [(v).string.max_len = 1]; }
message UpdateTripRequest {
  option (buf.validate.message).cel_expression = "this.trip.start != 13";
  Trip trip = 1 [(v).required = true, (v).cel_expression = "this.end != 13"];
  google.protobuf.FieldMask update_mask = 2;
  bool allow_missing = 3;
}
// Nothing marks this trip as the resource, and the mask's "title" also names a field of the request.
message EditRequest { Trip trip = 1; google.protobuf.FieldMask update_mask = 2; string title = 3; }
message ReplaceRequest { Trip trip = 1; google.protobuf.FieldMask update_mask = 2; }`);
const service = registry.getService("lab.v1.LabService");
const Trip = registry.getMessage("lab.v1.Trip");

const valid = { title: "a", start: 1, end: 2, by: { case: "bus", value: "" } };
let stored = valid;
const merge = async ({ trip, updateMask }) => applyMask(Trip, stored, trip, updateMask);
const api = await withValidation(service, { update: merge, edit: merge, replace: merge });

async function problemsOf(method: string, request: object): Promise<string[]> {
  try {
    await api[method](request);
    return [];
  } catch (error) {
    return error.details.map(({ field }) => field);
  }
}

test.each([
  ["update", { end: 5 }, undefined, []],
  ["update", undefined, undefined, ["trip"]],
  ["update", undefined, [], ["trip"]],
  ["update", { end: 13 }, ["end"], ["trip"]],
  ["update", { start: 13, end: 14 }, ["start", "end"], ["request"]],
  ["update", { start: 3 }, ["start"], ["trip"]],
  ["update", { place: { zip: "1" } }, ["place.zip"], ["trip.place.city"]],
  ["update", { place: { city: "x" } }, ["place.city"], ["trip.place"]],
  ["update", {}, ["bus"], ["trip.by"]],
  ["edit", { title: "long" }, ["title"], ["trip.title"]],
  ["replace", { end: 5 }, undefined, ["trip.title", "trip.by"]],
])("%s of %j with the mask %j is rejected for %j", async (method, trip, paths, fields) => {
  stored = valid;
  expect(await problemsOf(method, { trip, updateMask: paths && { paths } })).toEqual(fields);
});

test("an update that may create the resource is checked in full", async () => {
  const request = { trip: { end: 5 }, updateMask: { paths: ["end"] }, allowMissing: true };
  expect(await problemsOf("update", request)).toEqual(["trip.title", "trip.by"]);
});

test("a stored value that breaks a newer rule does not block the update of another field", async () => {
  stored = { ...valid, title: "too long" };
  expect(await problemsOf("update", { trip: { end: 5 } })).toEqual([]);
});

test("no series of updates makes a valid resource invalid", async () => {
  const library = createValidator();
  const text = fc.constantFrom("", "x", "y", "long");
  const some = (fields) => fc.record(fields, { requiredKeys: [], noNullPrototype: true });
  const paths = ["title", "start", "end", "place", "place.city", "place.zip", "bus", "car"];
  const requests = some({
    trip: some({
      title: text,
      start: fc.nat(3),
      end: fc.nat(3),
      place: some({ city: text, zip: text }),
      by: fc.record({ case: fc.constantFrom("bus", "car"), value: text }),
    }),
    updateMask: fc.record({ paths: fc.subarray([...paths, "*"], { maxLength: 2 }) }),
  });
  let accepted = 0;
  stored = valid;
  for (const [n, request] of fc.sample(requests, { seed: 1, numRuns: 600 }).entries()) {
    try {
      stored = await api[n % 2 === 0 ? "update" : "edit"](request);
      accepted++;
    } catch (error) {
      expect(error.code).toBe("invalid_argument");
    }
    expect(library.validate(Trip, create(Trip, stored)).kind, JSON.stringify(request)).toBe(
      "valid",
    );
  }
  expect(accepted).toBeGreaterThan(100);
});
