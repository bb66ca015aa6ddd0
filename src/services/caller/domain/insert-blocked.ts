/**
 * Thrown by InsertCalls when the records are valid, but every insert will fail until an operator
 * fixes the cause.
 */
export class InsertBlocked extends Error {}
