import type { DescField, DescMessage, DescOneof } from "@bufbuild/protobuf";

/** The number of `buf.validate`'s extension of field, oneof and message options. */
const RULES_EXTENSION = 1159;

/** Whether this declaration has rules of its own. Finding out does not load the validator. */
export function declaresRules({ proto }: DescField | DescMessage | DescOneof): boolean {
  return proto.options?.$unknown?.some(({ no }) => no === RULES_EXTENSION) === true;
}

/** Whether a message has rules, or any message nested in it does. */
export function holdsRules(message: DescMessage): boolean {
  return typesWithin(message).some((one) =>
    [one, ...one.oneofs, ...one.fields].some(declaresRules),
  );
}

/** Returns these message types and all the types nested in them, at any depth. */
export function typesWithin(...messages: DescMessage[]): DescMessage[] {
  const reached = new Set(messages);
  for (const { fields } of reached)
    for (const field of fields) if (field.message !== undefined) reached.add(field.message);
  return [...reached];
}
