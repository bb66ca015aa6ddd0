import type { DescField, DescMessage } from "@bufbuild/protobuf";

/** What `full_name`, `fullName`, `FULL-NAME` and ` Full Name` have in common. */
export function keyOf(spelling: string): string {
  return spelling.toLowerCase().replace(/[\s_-]/g, "");
}

/** A message's field by its proto name. A route that names a missing one fails at start-up. */
export function fieldOf(message: DescMessage, name: string): DescField {
  const field = message.fields.find((candidate) => candidate.name === name);
  if (field === undefined) throw new Error(`${message.typeName} has no field ${name}`);
  return field;
}

export function fieldsByKey(
  message: DescMessage,
  names: readonly string[] = [],
): Map<string, DescField> {
  return new Map(names.map((name) => [keyOf(name), fieldOf(message, name)]));
}
