export { allowanceOf, claim, coinsOf, drawAllowance, release } from "./coins.ts";
export { awaitDeposit, isFeeWalletInUse, recoverDeposits } from "./idle-deposits.ts";
export { FeeKey } from "./key.ts";
export { feeWalletListener } from "./listener.ts";
export { addFeeWalletRoutes, type FeeWalletView, type WithdrawalView } from "./routes.ts";
export { type Coin, childSize, lineUp, spendable } from "./selection.ts";
export { withdrawalLoop, withdrawalOn } from "./withdrawals.ts";
