import { StartupError } from "../../kit/core/errors.js";

// The project runs beside twotier's own services, whose routes, tables and settings use these.
const TAKEN =
  /^(users?|user-(events|outbox|feed)|calls?|callers?|call-logs|api-keys|gateway|twotier|google)$/;

/** What stands in for each placeholder of the template. For `order-items`, `__Item__` is `OrderItem`. */
export function spellingsOf(name: string): Record<string, string> {
  if (!/^[a-z][a-z\d]*([-_][a-z][a-z\d]*)*$/.test(name) || name.length > 40) {
    throw new StartupError(
      "new takes a name of up to 40 lower-case letters and digits, such as notes or order-items",
    );
  }
  if (TAKEN.test(name.replaceAll("_", "-")))
    throw new StartupError(`the name ${name} is used by twotier itself; choose another`);

  const items = name.replaceAll("-", "_");
  const item = singularOf(items);
  const camel = (text: string): string => text.replace(/_(.)/g, (_, first) => first.toUpperCase());
  return {
    name,
    items,
    item,
    itemsKey: camel(items),
    itemKey: camel(item),
    Items: camel(`_${items}`),
    Item: camel(`_${item}`),
    ITEM: item.toUpperCase(),
  };
}

/** English's regular plurals. Any other word stays as it is, which only costs elegance. */
function singularOf(plural: string): string {
  if (/[a-z]{2}[^aeiouv]ies$/.test(plural)) return `${plural.slice(0, -3)}y`;
  if (/(ss|sh|tch|x)es$/.test(plural)) return plural.slice(0, -2);
  return /[a-z][^su_]s$/.test(plural) && !/(is|news)$/.test(plural) ? plural.slice(0, -1) : plural;
}
