import { mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { spellingsOf } from "../../../src/cli/new/names.js";
import { twotier } from "../../cli/command.js";
import { testFolder } from "../../local/stack.js";
import { CLI } from "../../support/process.js";

test.each([
  ["notes", "Note"],
  ["order-items", "OrderItem"],
  ["categories", "Category"],
  ["addresses", "Address"],
  ["movies", "Movie"],
  ["status", "Status"],
  ["statuses", "Status"],
  ["time-series", "TimeSeries"],
  ["billing", "Billing"],
])("the things that %s keeps are each a %s", (name, Item) => {
  expect(spellingsOf(name).Item).toBe(Item);
});

test.each([
  "Notes",
  "../notes",
  "1st",
  "a--b",
  "users",
  "update-masks",
  "pg_class",
  "x".repeat(41),
])("new refuses %s in one line", (name) => {
  const folder = testFolder();
  expect(twotier(folder, "new", name)).toMatch(/^exit 1: twotier: .*name.*\n$/);
  expect(readdirSync(folder)).toEqual([]);
});

test("new leaves a folder that has files alone", () => {
  const folder = testFolder();
  mkdirSync(join(folder, "notes/src"), { recursive: true });
  expect(twotier(folder, "new", "notes")).toContain("exists already");
  expect(readdirSync(join(folder, "notes"))).toEqual(["src"]);
});

test.each([
  [["serve", "nowhere"], /nowhere was not found/],
  [["serve", join(CLI, "../heap.js")], /is no service/],
  [["migrate", "nowhere"], /migrate takes one of user, caller, gateway, or a module/],
  [["generate"], /no .proto file in proto/],
])("%j says what is wrong in one line", (args, problem) => {
  const said = twotier(testFolder(), ...args);
  expect(said).toMatch(/^exit 1: twotier: .*\n$/);
  expect(said).toMatch(problem);
});
