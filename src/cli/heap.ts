import { executionAsyncResource } from "node:async_hooks";
import { setFlagsFromString } from "node:v8";

/**
 * Fits V8's collector to a service, whose live heap is small and whose requests are short-lived.
 * These are set here because NODE_OPTIONS refuses them, and V8 reads them at each collection.
 */
export function tuneHeap(): void {
  // By default garbage may grow the heap fourfold before a full collection.
  setFlagsFromString("--heap-growing-percent=50");
  // After one busy moment V8 may take requests to be long-lived, and allocate them all as old.
  setFlagsFromString("--no-allocation-site-pretenuring");
  // So little survives that waking helper threads costs more than they save.
  setFlagsFromString("--no-parallel-scavenge");
  if (process.versions.node.startsWith("20.")) keepTickShape();
}

const kept: object[] = [];

/**
 * Keeps one of `process.nextTick`'s records alive. A full collection that finds none forgets their
 * shape, and in Node 20 every later tick then takes four times as long: a tenth of an RPC's time.
 */
function keepTickShape(): void {
  process.nextTick(() => kept.push(executionAsyncResource()));
}
