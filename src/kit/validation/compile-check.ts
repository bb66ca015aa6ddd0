import { type DescField, ScalarType } from "@bufbuild/protobuf";
import { type ReflectMessage, reflect, scalarZeroValue } from "@bufbuild/protobuf/reflect";
import type { Validator } from "@bufbuild/protovalidate";
import { StartupError } from "../core/errors.js";
import { typesWithin } from "./declared.js";
import type { Rule } from "./rules.js";

// The validator's CEL has no type checker, so it reports these mistakes only when a rule runs. Other
// errors, such as a division by zero, depend on the request.
const MISTAKES = /^(unbound function|unresolved attribute|error parsing regexp)/;
const TYPE_MISTAKES =
  /^field not found: [a-z_]|^found no matching overload(?!.*null)|wanted either/i;

/** Runs a rule on a sample message, and throws a StartupError if the rule itself is wrong. */
export function checkCompiles(validator: Validator, { owner, schema, reads }: Rule): void {
  const sample = reflect(reads[0]?.parent ?? schema);
  for (const field of reads) fill(sample, field);
  const { kind, error } = validator.validate(schema, sample.message);
  if (kind !== "error") return;
  const isWrong =
    error.name === "CompilationError" ||
    MISTAKES.test(error.message) ||
    (TYPE_MISTAKES.test(error.message) && !reads.some(isFreeForm));
  if (isWrong) throw new StartupError(`a rule of ${owner} does not compile: ${error.message}`);
}

/** Whether the request decides which keys and types a field has, as in a map, a Struct or an Any. */
function isFreeForm(field: DescField): boolean {
  const types = field.message ? typesWithin(field.message) : [];
  return (
    [field, ...types.flatMap(({ fields }) => fields)].some((one) => one.fieldKind === "map") ||
    types.some(({ typeName }) => typeName === "google.protobuf.Any")
  );
}

/** Sets a field to a non-zero value, so that none of its rules is skipped. */
function fill(message: ReflectMessage, field: DescField): void {
  const value = field.message
    ? reflect(field.message)
    : (field.enum?.values.at(-1)?.number ?? one(field.scalar as ScalarType));
  if (field.fieldKind === "list") message.get(field).add(value);
  else if (field.fieldKind === "map") message.get(field).set(one(field.mapKey), value);
  else message.set(field, value);
}

function one(type: ScalarType): unknown {
  if (type === ScalarType.BYTES) return Buffer.from("1");
  const ones: Record<string, unknown> = { string: "1", number: 1, bigint: 1n, boolean: true };
  return ones[typeof scalarZeroValue(type, false)];
}
