/** From InsertCalls: the records are fine, but no insert will pass until somebody acts. */
export class InsertBlocked extends Error {}
