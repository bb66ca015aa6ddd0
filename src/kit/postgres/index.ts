/** The part of `twotier/server` that stores use. */
export {
  asStatementError,
  type Database,
  type Queryable,
  type Transaction,
} from "./database.js";
