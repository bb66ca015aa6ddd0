import type { DescField, DescMessage } from "@bufbuild/protobuf";
import type { ReflectMessage } from "@bufbuild/protobuf/reflect";

/**
 * For each resource that has rules, a function that throws if an update has made it invalid. A
 * service fills this when it starts, and `applyMask` reads it. That way `applyMask` stays
 * synchronous, and a service without rules never loads the validator.
 */
export const mergedValidators: WeakMap<
  DescMessage,
  (merged: ReflectMessage, changed: readonly DescField[]) => void
> = new WeakMap();
