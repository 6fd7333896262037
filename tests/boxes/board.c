// An Arduino in simavr, as a library for board.py: bytes in and out, pins in and out.
#include <simavr/avr_extint.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>
#include <stdlib.h>

// Called with a pin's number and its level, or with SERIAL and a byte.
typedef void (*listener_t)(int source, int value, uint64_t cycle);
enum { SERIAL = -1, PINS = 70 };

typedef struct board board_t;
typedef struct {
  board_t *board;
  int source;
} tap_t;

struct board {
  avr_t *avr;
  listener_t listener;
  tap_t taps[PINS + 1];
  int uart_full;
};

static void report(avr_irq_t *irq, uint32_t value, void *param) {
  tap_t *tap = param;
  tap->board->listener(tap->source, value, tap->board->avr->cycle);
}

static void tap(board_t *board, avr_irq_t *irq, int source) {
  board->taps[source + 1] = (tap_t){board, source};
  avr_irq_register_notify(irq, report, &board->taps[source + 1]);
}

static void on_full(avr_irq_t *irq, uint32_t full, void *board) {
  ((board_t *)board)->uart_full = full;
}
static void on_room(avr_irq_t *irq, uint32_t room, void *board) {
  ((board_t *)board)->uart_full = !room;
}
static void skip_sleep(avr_t *avr, avr_cycle_count_t cycles) {}
static void skip_log(avr_t *avr, const int level, const char *format, va_list arguments) {}
static avr_cycle_count_t wake(avr_t *avr, avr_cycle_count_t when, void *param) { return 0; }

static avr_irq_t *uart(board_t *board, int which) {
  return avr_io_getirq(board->avr, AVR_IOCTL_UART_GETIRQ('0'), which);
}

void board_reset(board_t *board) {
  uint32_t flags = 0;  // no console, and no real sleep
  avr_reset(board->avr);
  avr_ioctl(board->avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
  // Or simavr polls a low input on every cycle. The sketch uses no level-triggered interrupt.
  for (int i = 0; i < EXTINT_COUNT; i++) avr_extint_set_strict_lvl_trig(board->avr, i, 0);
}

board_t *board_new(const char *elf, const char *mcu, listener_t listener) {
  elf_firmware_t firmware = {0};
  avr_global_logger_set(skip_log);
  if (elf_read_firmware(elf, &firmware)) return NULL;
  board_t *board = calloc(1, sizeof *board);
  board->listener = listener;
  board->avr = avr_make_mcu_by_name(mcu);
  avr_init(board->avr);
  firmware.frequency = 16000000;
  avr_load_firmware(board->avr, &firmware);
  board->avr->sleep = skip_sleep;
  board_reset(board);
  tap(board, uart(board, UART_IRQ_OUTPUT), SERIAL);
  avr_irq_register_notify(uart(board, UART_IRQ_OUT_XOFF), on_full, board);
  avr_irq_register_notify(uart(board, UART_IRQ_OUT_XON), on_room, board);
  return board;
}

void board_watch(board_t *board, int port, int bit, int pin) {
  tap(board, avr_io_getirq(board->avr, AVR_IOCTL_IOPORT_GETIRQ(port), bit), pin);
}

// `mask` and `levels` cover all the port's pins that are driven from outside.
void board_drive(board_t *board, int port, int mask, int levels) {
  avr_ioport_external_t outside = {.name = port, .mask = mask, .value = levels};
  avr_ioctl(board->avr, AVR_IOCTL_IOPORT_SET_EXTERNAL(port), &outside);
  for (int bit = 0; bit < 8; bit++) {
    avr_irq_t *irq = avr_io_getirq(board->avr, AVR_IOCTL_IOPORT_GETIRQ(port), bit);
    if (mask >> bit & 1) avr_raise_irq(irq, levels >> bit & 1);
  }
}

// Run until the UART has taken all of `data`, and then for `cycles`. Return the time, or 0.
uint64_t board_run(board_t *board, const uint8_t *data, size_t size, uint64_t cycles) {
  avr_t *avr = board->avr;
  avr_irq_t *input = uart(board, UART_IRQ_INPUT);
  for (size_t sent = 0; sent < size;) {
    if (!board->uart_full) avr_raise_irq(input, data[sent++]);
    else if (avr_run(avr) >= cpu_Done) return 0;
  }
  uint64_t end = avr->cycle + cycles;
  avr_cycle_timer_register(avr, cycles, wake, NULL);
  while (avr->cycle < end) {
    if (avr_run(avr) >= cpu_Done) return 0;
  }
  return avr->cycle;
}
