import { StartupError } from "../../kit/core/errors.js";

// The project runs beside twotier's own services, whose routes, tables and settings use these.
const TAKEN =
  /^(users?|user-(events|outbox|feed|create-requests)|calls?|callers?|call-logs|api-keys|gateway|twotier|google)$/;
// The template's messages have fields of these names, and PostgreSQL's own tables start with pg_.
const RESERVED = /^(update-masks?|next-page-token|pg-.*)$/;
// The template names a field after the item. `etag` and `request_id` have a meaning of their own,
// and a field `buf` would hide the package of the buf.validate options. These get a suffix.
const CLASHING_FIELD = /^(etag|request_id|buf)$/;

/** Returns the value of each placeholder of the template. For `order-items`, `__Item__` is `OrderItem`. */
export function spellingsOf(name: string): Record<string, string> {
  if (!/^[a-z][a-z\d]*([-_][a-z][a-z\d]*)*$/.test(name) || name.length > 40) {
    throw new StartupError(
      "new takes a name of up to 40 lower-case letters and digits, such as notes or order-items",
    );
  }
  if ([TAKEN, RESERVED].some((names) => names.test(name.replaceAll("_", "-"))))
    throw new StartupError(`the name ${name} is used by twotier or PostgreSQL; choose another`);

  const items = name.replaceAll("-", "_");
  const item = singularOf(items).replace(CLASHING_FIELD, "$&_item");
  const camel = (text: string): string => text.replace(/_(.)/g, (_, first) => first.toUpperCase());
  // Every object has these properties, so generated code adds a $ to their names.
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

/** Handles regular English plurals. Any other word is returned as it is, which also works. */
function singularOf(plural: string): string {
  if (/(series|species|news|is)$/.test(plural)) return plural;
  if (/[a-z]{2}[^aeiouv]ies$/.test(plural)) return `${plural.slice(0, -3)}y`;
  if (/(ss|sh|tch|x|status)es$/.test(plural)) return plural.slice(0, -2);
  return /[a-z][^su_]s$/.test(plural) ? plural.slice(0, -1) : plural;
}
