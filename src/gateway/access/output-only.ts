import type { DescField } from "@bufbuild/protobuf";
import { isReflectMessage, type ReflectMessage } from "@bufbuild/protobuf/reflect";
import { type FieldPath, isOutputOnly } from "../../kit/rest/routes/fields.js";

/**
 * Clears a request's OUTPUT_ONLY fields at any depth, except the fields in `kept`. It also drops
 * unknown fields, because a back end with a newer proto may know one of them as OUTPUT_ONLY.
 */
export function clearOutputOnly(
  message: ReflectMessage,
  kept: readonly FieldPath[],
  isInsideOutput: boolean = false,
): void {
  if (message.getUnknown() !== undefined) message.setUnknown([]);
  for (const field of message.fields) {
    if (!message.isSet(field)) continue;
    const isOutput = isInsideOutput || isOutputOnly(field);
    const keptBelow = kept.filter(([first]) => first === field).map((path) => path.slice(1));
    if (isOutput && keptBelow.length === 0) message.clear(field);
    else if (!keptBelow.some((path) => path.length === 0))
      for (const nested of messagesIn(message, field)) clearOutputOnly(nested, keptBelow, isOutput);
  }
}

function messagesIn(message: ReflectMessage, field: DescField): ReflectMessage[] {
  if (field.message === undefined) return [];
  if (field.fieldKind === "message") return [message.get(field)];
  return [...message.get(field).values()].filter((item) => isReflectMessage(item));
}
