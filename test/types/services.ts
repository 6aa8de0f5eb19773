// What the manual's examples import as the reader's own code. test/compatibility/manual/services.ts is a working stand-in.
type Charge = (request: string, options: { idempotencyKey: string }) => Promise<{ id: string }>;

export declare const chargeCard: Charge;
export declare const chargeWallet: Charge;
export declare const refundPayment: Charge;
export declare function sendInvitation(to: string): Promise<void>;
export declare function sendReceipt(orderId: string): Promise<void>;
export declare function wasThrottled(error: unknown): boolean;
