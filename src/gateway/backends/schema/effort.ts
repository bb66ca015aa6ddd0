import { runInNewContext } from "node:vm";
import type { DescField, DescMessage, DescService } from "@bufbuild/protobuf";
import { withImports } from "../../../kit/core/descriptors.js";
import { commentOf } from "../../../kit/rest/docs/comments.js";
import { nestedMessageOf } from "../../../kit/rest/routes/fields.js";
import type { Route } from "../../../kit/rest/routes/route.js";
import { BadSchema, checkLimit } from "./limits.js";

const TIME_LIMIT_MS = 5000;
const CHARACTERS_PER_USE = 200;
const ENUM_VALUES_PER_USE = 10;
// The OpenAPI document expands at most this many nested messages of a request.
const NESTED_PER_ROUTE = 200;

/**
 * A small schema can still be costly, since a field is described again for each route that takes
 * it, and an enum for each field of its type. This counts that work before it is done.
 */
export function checkUses(services: readonly DescService[], routes: readonly Route[]): void {
  let uses = 0;
  function count(message: DescMessage | undefined): void {
    for (const field of message?.fields ?? []) {
      uses += weightOf(field);
      checkLimit("uses of fields", uses);
    }
  }
  function countAll(messages: readonly DescMessage[]): void {
    for (const message of messages) {
      count(message);
      countAll(message.nestedMessages);
    }
  }
  for (const file of withImports(services.map(({ file }) => file))) countAll(file.messages);

  for (const { rpc, body } of routes) {
    count(rpc.output);
    count(body === "*" ? undefined : nestedMessageOf(body));
    const taken = new Set([rpc.input]);
    for (const message of taken) {
      count(message);
      for (const field of body === "*" ? [] : message.fields) {
        const nested = field === body ? undefined : nestedMessageOf(field);
        if (nested !== undefined && taken.size < NESTED_PER_ROUTE) taken.add(nested);
      }
    }
  }
}

function weightOf(field: DescField): number {
  const { description, example = "" } = commentOf(field);
  const characters = field.name.length + description.length + example.length;
  const values = field.enum?.values.length ?? 0;
  return 1 + characters / CHARACTERS_PER_USE + values / ENUM_VALUES_PER_USE;
}

/**
 * Runs synchronous work with a timeout, for costs that the limits miss. Only `vm` can interrupt
 * code that never yields.
 */
export function withinTimeLimit<Result>(work: () => Result, ms: number = TIME_LIMIT_MS): Result {
  try {
    return runInNewContext("work()", { work }, { timeout: ms });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ERR_SCRIPT_EXECUTION_TIMEOUT") throw error;
    throw new BadSchema(`it takes over ${ms} ms to read`);
  }
}
