# Builds the sketch with Debian's arduino-mk. BOARD is uno, nano, nano-old or mega.
#   make BOARD=uno
#   make BOARD=uno MONITOR_PORT=/dev/ttyACM0 upload
BOARD ?= uno
BOARD_TAG = $(BOARD:-old=)
BOARD_SUB = $(processor-$(BOARD))
processor-nano = atmega328
processor-nano-old = atmega328old
processor-mega = atmega2560

# Debian's core needs this with Debian's compiler.
CPPFLAGS += -DDECIMAL_DIG=9
include /usr/share/arduino/Arduino.mk
