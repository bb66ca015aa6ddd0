import {
  clone,
  create,
  type DescField,
  type DescMessage,
  getOption,
  type MessageInitShape,
  type MessageShape,
} from "@bufbuild/protobuf";
import { type ReflectMessage, reflect } from "@bufbuild/protobuf/reflect";
import { FieldBehavior, field_behavior } from "../../gen/google/api/field_behavior_pb.js";
import { DomainError, invalidInput } from "../core/errors.js";
import { mergedValidators } from "../validation/merged.js";

/**
 * Throws `aborted` (412 in REST) unless `given` is empty or matches the current etag. Like If-Match,
 * `given` may list several etags with commas. Lock the row before you read its etag.
 */
export function checkEtag(given: string | undefined, current: string): void {
  if (!given || given === current || (current !== "" && given.split(",").includes(current))) return;
  throw new DomainError("aborted", "ETAG_MISMATCH", "the precondition failed", {
    details: [{ field: "etag", message: "is not the current etag" }],
    httpStatus: 412,
  });
}

/**
 * Returns a copy of `current` in which the fields that the mask names have the values of `given`.
 *
 * - A named field that `given` lacks is cleared. A list or a map is replaced as a whole.
 * - A missing or empty mask means the fields that `given` has set, and `*` means all fields.
 * - `etag`, and fields that are OUTPUT_ONLY or IDENTIFIER, keep their values.
 * - A path that names no field is rejected as invalid input.
 * - So is a result that breaks a `buf.validate` rule which reads a changed field. This applies to
 *   the messages in a request that has an `update_mask`. `current` must therefore include every
 *   field that such a rule reads.
 */
export function applyMask<Schema extends DescMessage>(
  schema: Schema,
  current: MessageInitShape<Schema>,
  given: MessageInitShape<Schema> | undefined,
  mask: { readonly paths: readonly string[] } | undefined,
): MessageShape<Schema> {
  const result = clone(schema, create(schema, current));
  const source = reflect(schema, clone(schema, create(schema, given)));
  const named = mask?.paths ?? [];
  const implied = schema.fields.filter((field) =>
    named.length === 0 ? source.isSet(field) : named.includes("*"),
  );
  const paths = [
    ...implied.map((field) => [field]),
    ...named.filter((path) => path !== "*").map((path) => fieldsOf(schema, path)),
  ].filter((path) => path[0]?.name !== "etag" && path.every(isWritable));
  const merged = reflect(schema, result);
  for (const path of paths) copyPath(path, source, merged);
  mergedValidators.get(schema)?.(
    merged,
    paths.flatMap((path) => path.slice(0, 1)),
  );
  return result;
}

function fieldsOf(schema: DescMessage, path: string): DescField[] {
  let holder: DescMessage | undefined = schema;
  return path.split(".").map((name) => {
    const field = holder?.fields.find((candidate) => candidate.name === name);
    if (field === undefined) {
      const message = `names ${JSON.stringify(path.slice(0, 100))}, which is not a field`;
      throw invalidInput({ field: "update_mask", message });
    }
    holder = field.fieldKind === "message" ? field.message : undefined;
    return field;
  });
}

function isWritable(field: DescField): boolean {
  return !getOption(field, field_behavior).some(
    (behavior) => behavior === FieldBehavior.OUTPUT_ONLY || behavior === FieldBehavior.IDENTIFIER,
  );
}

function copyPath([field, ...rest]: DescField[], from: ReflectMessage, to: ReflectMessage): void {
  if (field === undefined) return;
  const isGiven = from.isSet(field);
  if (field.fieldKind === "message" && (rest.length > 0 ? isGiven || to.isSet(field) : isGiven)) {
    // A nested message is copied field by field, so that its output-only fields stay.
    const inner = to.get(field);
    const paths = rest.length > 0 ? [rest] : field.message.fields.map((each) => [each]);
    for (const path of paths) if (path.every(isWritable)) copyPath(path, from.get(field), inner);
    to.set(field, inner);
  } else if (isGiven) to.set(field, from.get(field));
  else if (to.isSet(field)) to.clear(field);
}
