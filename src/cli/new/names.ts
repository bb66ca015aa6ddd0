import { StartupError } from "../../kit/core/errors.js";

// The project runs beside twotier's own services, whose routes, tables and settings use these.
const TAKEN =
  /^(users?|user-(events|outbox|feed|create-requests)|calls?|callers?|call-logs|api-keys|gateway|twotier|google|buf)$/;
// The template's messages have fields of these names, and PostgreSQL's own tables start with pg_.
const RESERVED = /^(update-masks?|request-ids?|etags?|next-page-token|pg-.*)$/;

/** What stands in for each placeholder of the template. For `order-items`, `__Item__` is `OrderItem`. */
export function spellingsOf(name: string): Record<string, string> {
  if (!/^[a-z][a-z\d]*([-_][a-z][a-z\d]*)*$/.test(name) || name.length > 40) {
    throw new StartupError(
      "new takes a name of up to 40 lower-case letters and digits, such as notes or order-items",
    );
  }
  if ([TAKEN, RESERVED].some((names) => names.test(name.replaceAll("_", "-"))))
    throw new StartupError(`the name ${name} is used by twotier or PostgreSQL; choose another`);

  const items = name.replaceAll("-", "_");
  const item = singularOf(items);
  const camel = (text: string): string => text.replace(/_(.)/g, (_, first) => first.toUpperCase());
  // Generated code puts a $ after these, which every object has already.
  const key = (field: string): string =>
    camel(field).replace(/^(constructor|toString|valueOf)$/, "$&$$");
  return {
    name,
    items,
    item,
    itemsKey: key(items),
    itemKey: key(item),
    Items: camel(`_${items}`),
    Item: camel(`_${item}`),
    ITEM: item.toUpperCase(),
  };
}

/** English's regular plurals. Any other word stays as it is, which only costs elegance. */
function singularOf(plural: string): string {
  if (/(series|species|news|is)$/.test(plural)) return plural;
  if (/[a-z]{2}[^aeiouv]ies$/.test(plural)) return `${plural.slice(0, -3)}y`;
  if (/(ss|sh|tch|x|status)es$/.test(plural)) return plural.slice(0, -2);
  return /[a-z][^su_]s$/.test(plural) ? plural.slice(0, -1) : plural;
}
