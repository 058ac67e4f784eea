export {
  allowanceOf,
  type Coin,
  childSize,
  claim,
  coinsOf,
  drawAllowance,
  lineUp,
  release,
  spendable,
} from "./coins.ts";
export { awaitDeposit, isFeeWalletInUse, recoverDeposits } from "./idle-deposits.ts";
export { FeeKey } from "./key.ts";
export { feeWalletListener } from "./listener.ts";
export { addFeeWalletRoutes, type FeeWalletView, type WithdrawalView } from "./routes.ts";
export { withdrawalLoop, withdrawalOn } from "./withdrawals.ts";
